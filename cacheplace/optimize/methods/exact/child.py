"""The process that runs HiGHS. It is started by its path, and imports nothing of cacheplace.

It answers pickled requests from its parent, one at a time, and exits as soon as the parent is gone.
"""

import os
import pickle
import sys
import threading
import time
import warnings
from queue import SimpleQueue
from typing import BinaryIO

# The process exits within this time of its parent.
WATCH_SECONDS = 0.25
# A request whose deadline has passed still needs a positive time limit.
MIN_SECONDS = 1e-3


def main() -> None:
    # HiGHS prints stray lines, whatever its options say.
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    requests: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(sys.stdin.buffer, requests), daemon=True).start()
    threading.Thread(target=_watch, args=(int(sys.argv[1]),), daemon=True).start()
    _serve(requests, results)


def _listen(pipe: BinaryIO, requests: SimpleQueue[bytes]) -> None:
    """Queue the requests, and exit when the pipe closes.

    They come wrapped as bytes, because unpickling arrays here would import NumPy in a race with `_serve`.
    """
    try:
        while True:
            requests.put(pickle.load(pipe))
    finally:
        os._exit(0)


def _watch(parent: int) -> None:
    """Exit when the parent is gone. The pipe does not show that while a fork of the parent keeps it open."""
    while os.name == "posix":
        if os.getppid() != parent:
            os._exit(0)
        time.sleep(WATCH_SECONDS)


def _serve(requests: SimpleQueue[bytes], results: BinaryIO) -> None:
    """Solve each request, and write its result."""
    # SciPy is imported here, so that the parent can work, and is watched, while it loads.
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import csc_array

    warnings.filterwarnings("ignore", "Unrecognized options detected.*verbatim", RuntimeWarning)
    while True:
        fields, options, deadline = pickle.loads(requests.get())
        cost, max_value, integer, row, variable, value, lower, upper = fields
        matrix = csc_array((value, (row, variable)), shape=(len(lower), len(cost)))
        result = milp(
            cost,
            integrality=integer,
            bounds=Bounds(0, max_value),
            constraints=LinearConstraint(matrix, lower, upper),
            options=options | {"time_limit": max(deadline - time.monotonic(), MIN_SECONDS)},
        )
        pickle.dump((result.status, result.message, result.x, result.fun, result.mip_dual_bound), results)
        results.flush()


if __name__ == "__main__":
    try:
        main()
    except BaseException:
        sys.excepthook(*sys.exc_info())
        # An ordinary exit would wait for the lock that the listening thread holds on standard input.
        os._exit(1)
