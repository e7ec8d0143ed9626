"""HiGHS in a child process, because it overruns its time limit, cannot be interrupted, and may crash."""

import atexit
import os
import pickle
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.optimize.methods.exact.milp import Milp

# A process that has solved a larger MILP is not kept, as it may not give the memory back.
MAX_ENTRIES_FOR_REUSE = 20_000
# The statuses of `scipy.optimize.milp`.
OPTIMAL, LIMIT_REACHED, INFEASIBLE = range(3)


class HighsResult(NamedTuple):
    """What HiGHS reports. It can be wrong, so the caller checks it."""

    status: Literal["optimal", "out_of_time", "infeasible", "failed"]
    message: str = ""
    solution: Floats | None = None
    value: float = np.inf
    bound: float = -np.inf


class _HighsProcess:
    """A child process that runs `child.py`, and solves one MILP at a time."""

    def __init__(self) -> None:
        # `multiprocessing` would run the caller's script again, or fork a process that has threads.
        # The child has a session of its own, so that Ctrl-C reaches only the parent.
        self._popen = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("child.py")), str(os.getpid())],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )

    def is_alive(self) -> bool:
        return self._popen.poll() is None

    def solve(self, milp: Milp, options: Mapping[str, object], deadline: float) -> HighsResult:
        """Send the MILP, and wait for the result. `deadline` is on the clock of `time.monotonic`."""
        pipe_in, pipe_out = self._popen.stdin, self._popen.stdout
        assert pipe_in
        assert pipe_out
        try:
            # The pipes have no lasting buffer, or a fork could inherit half a request and flush it again.
            request = memoryview(pickle.dumps(pickle.dumps((tuple(milp), options, deadline))))
            while request:
                request = request[pipe_in.write(request) :]
            with open(pipe_out.fileno(), "rb", closefd=False) as results:
                status, message, solution, value, bound = pickle.load(results)
        except (OSError, EOFError, pickle.UnpicklingError):
            return HighsResult("failed", f"its process ended with status {self.kill()}")
        if status in (OPTIMAL, LIMIT_REACHED) and solution is not None:
            return HighsResult(
                "optimal" if status == OPTIMAL else "out_of_time", message, solution, value, bound
            )
        # SciPy also gives this status to a model that HiGHS would not load.
        if status == INFEASIBLE and message.startswith("The problem is infeasible"):
            return HighsResult("infeasible", message)
        return HighsResult("out_of_time" if status == LIMIT_REACHED else "failed", message)

    def kill(self) -> int:
        self._popen.kill()
        return self._popen.wait()

    def close(self) -> None:
        with self._popen:
            self.kill()


# Starting a process takes most of a second, so one is kept between solves. The key is the parent's pid,
# because a fork must start its own.
_idle: defaultdict[int, list[_HighsProcess]] = defaultdict(list)


def prestart() -> None:
    """Start a process now, unless one is idle, so that it is ready when it is needed."""
    with suppress(OSError):
        _release(_acquire())


def _acquire() -> _HighsProcess:
    """Return an idle process if one is alive, or else a new one."""
    with suppress(IndexError):
        process = _idle[os.getpid()].pop()
        if process.is_alive():
            return process
        process.close()
    return _HighsProcess()


def _release(process: _HighsProcess) -> None:
    _idle[os.getpid()].append(process)
    close_idle(keep=1)


@atexit.register
def close_idle(keep: int = 0) -> None:
    """End all but `keep` of the idle processes."""
    with suppress(IndexError):
        while True:
            _idle[os.getpid()].pop(keep).close()


@contextmanager
def call_highs(milp: Milp, options: Mapping[str, object], seconds: float) -> Iterator[Future[HighsResult]]:
    """Solve in the background. If there is no result by the end of the block, the process is killed."""
    if not len(milp.cost):
        feasible = (milp.lower <= 0).all() and (milp.upper >= 0).all()
        yield _completed(
            HighsResult("optimal", "", np.empty(0), 0, 0) if feasible else HighsResult("infeasible")
        )
        return
    try:
        process = _acquire()
    except OSError as error:
        process = None
        failure = HighsResult("failed", f"its process could not start: {error}")
    if process is None:
        yield _completed(failure)
        return
    pool = ThreadPoolExecutor(1, "cacheplace-highs")
    reusable = False
    try:
        result = pool.submit(process.solve, milp, options, time.monotonic() + seconds)
        yield result
        reusable = result.done() and len(milp.value) <= MAX_ENTRIES_FOR_REUSE
    finally:
        if reusable and process.is_alive():
            pool.shutdown()
            _release(process)
        else:
            process.kill()
            pool.shutdown()
            process.close()


def _completed(result: HighsResult) -> Future[HighsResult]:
    future: Future[HighsResult] = Future()
    future.set_result(result)
    return future
