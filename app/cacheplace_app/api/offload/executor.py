"""Chores, done where they do not hold up the event loop.

Parsing and writing JSON hold the GIL, so a thread will do only for a trifle. All else goes to a process. One
that has had a heavy chore then exits, which gives its memory back; any other is kept, being slow to start.
"""

import json
import signal
import subprocess
from contextlib import ExitStack, suppress

from anyio import CapacityLimiter, to_thread
from fastapi import HTTPException

from cacheplace.errors import Fault
from cacheplace_app.api.offload.messages import read_message, write_message
from cacheplace_app.api.offload.tasks import REFUSALS, Chore
from cacheplace_worker.processes.children import python_module, tethered

# A chore of weight 1 takes about as long as a process takes to start, and this share of it some 10 ms.
TRIFLE = 1 / 32


class Offloader:
    def __init__(self) -> None:
        # More threads would only take the GIL from the event loop more often.
        self._trifles = CapacityLimiter(2)
        self._light = CapacityLimiter(2)
        # Parsing takes many times the body's size in memory.
        self._heavy = CapacityLimiter(2)
        self._idle: list[_Process] = []

    async def run(self, chore: Chore, *arguments: bytes, weight: float) -> list[bytes]:
        if weight <= TRIFLE:
            return await to_thread.run_sync(lambda: list(chore(*arguments)), limiter=self._trifles)
        async with self._light if weight <= 1 else self._heavy:
            process = self._take()
            try:
                outcome, *answers = await to_thread.run_sync(process.ask, chore, arguments)
            except BaseException:
                process.close()
                raise
            if weight <= 1:
                self._idle.append(process)
            else:
                await to_thread.run_sync(process.close)
        if outcome:
            raise REFUSALS[outcome.decode()](Fault(*fault) for fault in json.loads(answers[0]))
        return answers

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    def _take(self) -> "_Process":
        while self._idle:
            if (process := self._idle.pop()).alive:
                return process
            process.close()
        return _Process()


class _Process:
    def __init__(self) -> None:
        program = python_module("cacheplace_app.api.offload")
        self._child = subprocess.Popen(
            program.command,
            env=program.environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self._tether = ExitStack()
        self._tether.enter_context(tethered(self._child.pid, signal.SIGKILL))

    @property
    def alive(self) -> bool:
        return self._child.poll() is None

    def ask(self, chore: Chore, arguments: tuple[bytes, ...]) -> list[bytes]:
        assert self._child.stdin
        assert self._child.stdout
        with suppress(BrokenPipeError, EOFError):  # it has died, and its status says more
            write_message(self._child.stdin, [chore.__name__.encode(), *arguments])
            return read_message(self._child.stdout)
        if self._child.wait() == -signal.SIGKILL:
            raise HTTPException(
                503, "the process that had this request was killed, perhaps for lack of memory"
            )
        raise subprocess.CalledProcessError(self._child.returncode, self._child.args)

    def close(self) -> None:
        with suppress(BrokenPipeError), self._child, self._tether:
            self._child.kill()
