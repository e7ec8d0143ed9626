"""HiGHS in a child process, because it overruns its time limit, cannot be interrupted, and may crash."""

import atexit
import os
import pickle
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.liveness import MAX_SILENT_SECONDS, SilenceTimer
from cacheplace.optimize.methods.exact.milp import Milp

# A process that has solved a larger MILP is not kept, as it may not give the memory back.
MAX_ENTRIES_FOR_REUSE = 20_000
# The time between checks of whether the process is frozen.
CHECK_SECONDS = 0.25
# The statuses of `scipy.optimize.milp`.
OPTIMAL, LIMIT_REACHED, INFEASIBLE = range(3)


class HighsResult(NamedTuple):
    """What HiGHS reports. It can be wrong, so the caller checks it."""

    status: Literal["optimal", "out_of_time", "infeasible", "failed", "crashed"]
    """`failed` is HiGHS's own verdict, and `crashed` means that its process gave none."""
    message: str = ""
    solution: Floats | None = None
    value: float = np.inf
    bound: float = -np.inf


class _HighsProcess:
    """A child process that runs `child.py`, and solves one MILP at a time."""

    def __init__(self) -> None:
        # `multiprocessing` would run the caller's script again, or fork a process that has threads.
        # The child has a process group of its own, so that Ctrl-C reaches only the parent. It stays in the
        # parent's session, because the system then ends it if the parent dies while it is stopped.
        self._popen = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("child.py")), str(os.getpid())],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            process_group=0,
        )
        self._was_frozen = False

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
            cause = f"ended with status {self.kill()}"
            if self._was_frozen:
                cause = f"showed no sign of life for {MAX_SILENT_SECONDS:g} s"
            return HighsResult("crashed", f"its process {cause}")
        if status in (OPTIMAL, LIMIT_REACHED) and solution is not None:
            return HighsResult(
                "optimal" if status == OPTIMAL else "out_of_time", message, solution, value, bound
            )
        # SciPy also gives this status to a model that HiGHS would not load.
        if status == INFEASIBLE and message.startswith("The problem is infeasible"):
            return HighsResult("infeasible", message)
        return HighsResult("out_of_time" if status == LIMIT_REACHED else "failed", message)

    def kill_if_frozen(self, result: Future[HighsResult]) -> None:
        """Watch the process until there is a result. HiGHS never waits, so it uses the CPU unless frozen."""
        silence = SilenceTimer(self._popen.pid)
        while not wait([result], CHECK_SECONDS).done:
            if silence.check() > MAX_SILENT_SECONDS:
                self._was_frozen = True
                self._popen.kill()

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
        failure = HighsResult("crashed", f"its process could not start: {error}")
    if process is None:
        yield _completed(failure)
        return
    pool = ThreadPoolExecutor(2, "cacheplace-highs")
    reusable = False
    try:
        result = pool.submit(process.solve, milp, options, time.monotonic() + seconds)
        pool.submit(process.kill_if_frozen, result)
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
