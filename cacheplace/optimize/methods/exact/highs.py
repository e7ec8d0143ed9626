"""HiGHS, in a process of its own: it overruns its time limit, cannot be interrupted, and may crash."""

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
from cacheplace.optimize.methods.exact.program import Program

# A process that has solved more than this is not kept, as it may not give the memory back.
MOST_ENTRIES_KEPT = 20_000


class Answer(NamedTuple):
    """What HiGHS says, which is not always so."""

    status: Literal["optimal", "out_of_time", "infeasible", "failed"]
    message: str = ""
    solution: Floats | None = None
    value: float = np.inf
    bound: float = -np.inf


class _Process:
    def __init__(self) -> None:
        # Not multiprocessing: it would run the caller's script again, or fork a process that has threads.
        # In a session of its own, so that Ctrl-C reaches only the parent.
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

    def ask(self, program: Program, options: Mapping[str, object], deadline: float) -> Answer:
        pipe_in, pipe_out = self._popen.stdin, self._popen.stdout
        assert pipe_in
        assert pipe_out
        try:
            # Buffered only for the call: a fork must not inherit half a request, and flush it again.
            request = memoryview(pickle.dumps(pickle.dumps((tuple(program), options, deadline))))
            while request:
                request = request[pipe_in.write(request) :]
            with open(pipe_out.fileno(), "rb", closefd=False) as answers:
                status, message, solution, value, bound = pickle.load(answers)
        except (OSError, EOFError, pickle.UnpicklingError):
            return Answer("failed", f"its process ended with status {self.kill()}")
        if status in (0, 1) and solution is not None:
            return Answer("out_of_time" if status else "optimal", message, solution, value, bound)
        # SciPy also gives status 2 to a model that HiGHS would not load.
        if status == 2 and message.startswith("The problem is infeasible"):
            return Answer("infeasible", message)
        return Answer("out_of_time" if status == 1 else "failed", message)

    def kill(self) -> int:
        self._popen.kill()
        return self._popen.wait()

    def close(self) -> None:
        with self._popen:
            self.kill()


# Starting one takes most of a second, so one is kept between solves. By pid: a fork must start its own.
_idle: defaultdict[int, list[_Process]] = defaultdict(list)


def stand_by() -> None:
    """Have a process start now, so that it is ready when it is needed."""
    with suppress(OSError):
        _put_back(_take())


def _take() -> _Process:
    with suppress(IndexError):
        process = _idle[os.getpid()].pop()
        if process.is_alive():
            return process
        process.close()
    return _Process()


def _put_back(process: _Process) -> None:
    _idle[os.getpid()].append(process)
    dismiss(keep=1)


@atexit.register
def dismiss(keep: int = 0) -> None:
    """End the idle processes."""
    with suppress(IndexError):
        while True:
            _idle[os.getpid()].pop(keep).close()


@contextmanager
def call_highs(program: Program, options: Mapping[str, object], seconds: float) -> Iterator[Future[Answer]]:
    """Solve in the background. If there is no answer by the end of the block, the process is killed."""
    if not len(program.cost):
        feasible = (program.lower <= 0).all() and (program.upper >= 0).all()
        yield _at_once(Answer("optimal", "", np.empty(0), 0, 0) if feasible else Answer("infeasible"))
        return
    try:
        process = _take()
    except OSError as error:
        process, failure = None, Answer("failed", f"its process could not start: {error}")
    if process is None:
        yield _at_once(failure)
        return
    pool, reusable = ThreadPoolExecutor(1, "cacheplace-highs"), False
    try:
        answer = pool.submit(process.ask, program, options, time.monotonic() + seconds)
        yield answer
        reusable = answer.done() and len(program.value) <= MOST_ENTRIES_KEPT
    finally:
        if reusable and process.is_alive():
            pool.shutdown()
            _put_back(process)
        else:
            process.kill()
            pool.shutdown()
            process.close()


def _at_once(answer: Answer) -> Future[Answer]:
    future: Future[Answer] = Future()
    future.set_result(answer)
    return future
