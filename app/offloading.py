"""Chores, done where they do not hold up the event loop.

Parsing and writing JSON hold the GIL, so a thread will do only for small data. Large data gets a process of
its own, which also gives its memory back when it is done.
"""

import json
import signal
import subprocess
from contextlib import suppress

from anyio import CapacityLimiter, to_thread

from app.chores import BAD_INPUT, Chore, read_frames, write_frames
from cacheplace.errors import Fault, InvalidInputError
from worker.children import python_module, tethered


class Offloader:
    def __init__(self) -> None:
        # More threads would only take the GIL from the event loop more often.
        self._threads = CapacityLimiter(2)
        # Parsing takes many times the body's size in memory.
        self._processes = CapacityLimiter(2)

    async def run(self, chore: Chore, *arguments: bytes, large: bool) -> list[bytes]:
        if not large:
            return await to_thread.run_sync(chore, *arguments, limiter=self._threads)
        program = python_module("app.chores", chore.__name__)
        async with self._processes:
            process = subprocess.Popen(
                program.command,
                env=program.environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                start_new_session=True,
            )
            try:
                return await to_thread.run_sync(_converse, process, arguments)
            finally:
                process.kill()  # still running only if the request was cut off by a shutdown


def _converse(process: subprocess.Popen[bytes], arguments: tuple[bytes, ...]) -> list[bytes]:
    assert process.stdin
    assert process.stdout
    with tethered(process.pid, signal.SIGKILL), process:
        with suppress(BrokenPipeError), process.stdin:  # if it has died, its status says more
            write_frames(process.stdin, arguments)
        answers = list(read_frames(process.stdout))
    if process.returncode == BAD_INPUT:
        raise InvalidInputError(Fault(*fault) for fault in json.loads(answers[0]))
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return answers
