"""The API's heavy work, as functions from bytes to bytes, so that another process can do it.

`python -m app.chores NAME` reads the arguments from standard input and writes the answers to standard output.
"""

import json
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import IO

from pydantic_core import to_json

from cacheplace.archive import pack, unpack
from cacheplace.building import build_problem
from cacheplace.duals import DualValues, name_duals
from cacheplace.errors import InvalidInputError
from cacheplace.problem import Problem
from cacheplace.reading import parse
from cacheplace.schema import SolveRequest

Chore = Callable[..., list[bytes]]

# The exit status that says that the output is a JSON list of faults (EX_DATAERR).
BAD_INPUT = 65
_LENGTH_BYTES = 8


def read_request(body: bytes) -> list[bytes]:
    """A request's options as JSON, and its packed problem."""
    request = parse(SolveRequest, body)
    return [to_json(request.options()), pack(build_problem(request.instance, request.start))]


def write_duals(problem: bytes, values: bytes) -> list[bytes]:
    """The `Duals` document as JSON."""
    return [to_json(name_duals(unpack(Problem, problem), unpack(DualValues, values)))]


def write_frames(stream: IO[bytes], frames: Iterable[bytes]) -> None:
    for frame in frames:
        stream.write(len(frame).to_bytes(_LENGTH_BYTES))
        stream.write(frame)


def read_frames(stream: IO[bytes]) -> Iterator[bytes]:
    while length := stream.read(_LENGTH_BYTES):
        yield stream.read(int.from_bytes(length))


def _main(name: str) -> int:
    chores: list[Chore] = [read_request, write_duals]
    chore = {chore.__name__: chore for chore in chores}[name]
    try:
        write_frames(sys.stdout.buffer, chore(*read_frames(sys.stdin.buffer)))
    except InvalidInputError as error:
        write_frames(sys.stdout.buffer, [json.dumps(error.faults).encode()])
        return BAD_INPUT
    return 0


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1]))
