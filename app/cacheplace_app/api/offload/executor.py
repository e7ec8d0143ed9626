"""Runs CPU-bound tasks where they do not block the event loop.

Parsing and writing JSON hold the GIL, so only the smallest tasks run on a thread. The rest go to a process.
One that has run a heavy task then exits, which frees its memory. Any other is kept, since starting is slow.
"""

import json
import signal
import subprocess
from contextlib import ExitStack, suppress

from anyio import CapacityLimiter, to_thread
from fastapi import HTTPException

from cacheplace.errors import Fault
from cacheplace_app.api.offload.messages import read_message, write_message
from cacheplace_app.api.offload.tasks import INPUT_ERRORS, TASKS, Task
from cacheplace_worker.processes.children import kill_with_parent, python_module

# A task's weight is its estimated time, in units of the time that a process takes to start.
# A task up to this weight takes some 10 ms, for which a thread may hold the GIL.
MAX_THREAD_WEIGHT = 1 / 32
# A task up to this weight is light, and its process is worth keeping.
MAX_LIGHT_WEIGHT = 1
# More threads would only take the GIL from the event loop more often.
MAX_THREADS = 2
# Parsing takes many times the body's size in memory. Light and heavy tasks each get this many processes.
MAX_PROCESSES = 2

_TASK_NAMES = {task: name for name, task in TASKS.items()}


class Offloader:
    """The threads and processes that run tasks."""

    def __init__(self) -> None:
        self._threads = CapacityLimiter(MAX_THREADS)
        self._light = CapacityLimiter(MAX_PROCESSES)
        self._heavy = CapacityLimiter(MAX_PROCESSES)
        self._idle: list[_TaskProcess] = []

    async def run(self, task: Task, *arguments: bytes, weight: float) -> list[bytes]:
        """Return a task's outputs, or raise its `InvalidInputError`. The weight decides where it runs."""
        if weight <= MAX_THREAD_WEIGHT:
            return await to_thread.run_sync(lambda: list(task(*arguments)), limiter=self._threads)
        async with self._light if weight <= MAX_LIGHT_WEIGHT else self._heavy:
            process = self._take_process()
            try:
                error_name, *outputs = await to_thread.run_sync(process.run, task, arguments)
            except BaseException:
                process.close()
                raise
            if weight <= MAX_LIGHT_WEIGHT:
                self._idle.append(process)
            else:
                await to_thread.run_sync(process.close)
        if error_name:
            raise INPUT_ERRORS[error_name.decode()](Fault(*fault) for fault in json.loads(outputs[0]))
        return outputs

    def close(self) -> None:
        """Stop the idle processes."""
        while self._idle:
            self._idle.pop().close()

    def _take_process(self) -> "_TaskProcess":
        """Return an idle process that is still alive, or else a new one."""
        while self._idle:
            if (process := self._idle.pop()).alive:
                return process
            process.close()
        return _TaskProcess()


class _TaskProcess:
    """A child process that runs one task at a time, and dies with the API."""

    def __init__(self) -> None:
        command = python_module("cacheplace_app.api.offload")
        self._child = subprocess.Popen(
            command.arguments,
            env=command.environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self._watchdog = ExitStack()
        self._watchdog.enter_context(kill_with_parent(self._child.pid, signal.SIGKILL))

    @property
    def alive(self) -> bool:
        return self._child.poll() is None

    def run(self, task: Task, arguments: tuple[bytes, ...]) -> list[bytes]:
        """Send the task, and return the frames of the process's reply."""
        assert self._child.stdin
        assert self._child.stdout
        with suppress(BrokenPipeError, EOFError):  # It has died, and its exit status says more.
            write_message(self._child.stdin, [_TASK_NAMES[task].encode(), *arguments])
            return read_message(self._child.stdout)
        if self._child.wait() == -signal.SIGKILL:
            raise HTTPException(
                503, "the process that had this request was killed, perhaps for lack of memory"
            )
        raise subprocess.CalledProcessError(self._child.returncode, self._child.args)

    def close(self) -> None:
        with suppress(BrokenPipeError), self._child, self._watchdog:
            self._child.kill()
