"""Answers each message on standard input: the name of a chore, then its arguments."""

import json
import sys
from contextlib import suppress

from cacheplace.errors import InvalidInputError
from cacheplace_app.api.offload import tasks as chores
from cacheplace_app.api.offload.messages import read_message, write_message


def _answer(message: list[bytes]) -> list[bytes]:
    """Nothing and then the answers, or the name of a refusal and then its faults."""
    try:
        answers = getattr(chores, message[0].decode())(*message[1:])
        message.clear()
        return [b"", *answers]
    except InvalidInputError as error:
        return [type(error).__name__.encode(), json.dumps(error.faults).encode()]


if __name__ == "__main__":
    with suppress(EOFError):
        while True:
            write_message(sys.stdout.buffer, _answer(read_message(sys.stdin.buffer)))
