"""The process that runs offloaded tasks. Each message on its input has a task's name and its arguments."""

import gc
import json
import sys
from contextlib import suppress

from cacheplace.errors import InvalidInputError
from cacheplace_app.api.offload.messages import read_message, write_message
from cacheplace_app.api.offload.tasks import TASKS


def _run_task(message: list[bytes]) -> list[bytes]:
    """Return an empty frame and the task's outputs, or else the name of its input error and the faults."""
    try:
        outputs = TASKS[message[0].decode()](*message[1:])
        message.clear()
        return [b"", *outputs]
    except InvalidInputError as error:
        return [type(error).__name__.encode(), json.dumps(error.faults).encode()]


if __name__ == "__main__":
    # The collector would scan a large document again and again as it grows, so it runs only between tasks.
    gc.freeze()
    gc.disable()
    with suppress(EOFError):
        while True:
            write_message(sys.stdout.buffer, _run_task(read_message(sys.stdin.buffer)))
            gc.collect()
