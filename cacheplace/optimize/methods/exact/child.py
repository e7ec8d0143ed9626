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

WATCH_SECONDS = 0.25


def main() -> None:
    # HiGHS prints stray lines, whatever its options say.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    requests: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(sys.stdin.buffer, requests), daemon=True).start()
    threading.Thread(target=_watch, args=(int(sys.argv[1]),), daemon=True).start()
    _serve(requests, answers)


def _listen(pipe: BinaryIO, requests: SimpleQueue[bytes]) -> None:
    """Requests come wrapped as bytes: unpacking arrays here would import NumPy in a race with `_serve`."""
    try:
        while True:
            requests.put(pickle.load(pipe))
    finally:
        os._exit(0)


def _watch(parent: int) -> None:
    """The pipe alone does not tell: any process that the parent has forked keeps it open."""
    while os.name == "posix":
        if os.getppid() != parent:
            os._exit(0)
        time.sleep(WATCH_SECONDS)


def _serve(requests: SimpleQueue[bytes], answers: BinaryIO) -> None:
    # Here, so that the import overlaps the parent's work, and the parent is watched meanwhile.
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import csc_array

    warnings.filterwarnings("ignore", "Unrecognized options detected.*verbatim", RuntimeWarning)
    while True:
        (cost, most, whole, row, column, value, lower, upper), options, deadline = pickle.loads(
            requests.get()
        )
        matrix = csc_array((value, (row, column)), shape=(len(lower), len(cost)))
        result = milp(
            cost,
            integrality=whole,
            bounds=Bounds(0, most),
            constraints=LinearConstraint(matrix, lower, upper),
            options=options | {"time_limit": max(deadline - time.monotonic(), 1e-3)},
        )
        pickle.dump((result.status, result.message, result.x, result.fun, result.mip_dual_bound), answers)
        answers.flush()


if __name__ == "__main__":
    try:
        main()
    except BaseException:
        sys.excepthook(*sys.exc_info())
        # An ordinary exit would wait for the lock that the listening thread holds on standard input.
        os._exit(1)
