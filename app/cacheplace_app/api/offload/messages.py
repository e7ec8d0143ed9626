"""Messages on a pipe: a count of frames, and then each frame behind its length."""

from collections.abc import Sequence
from typing import IO

_LENGTH_BYTES = 8


def write_message(stream: IO[bytes], frames: Sequence[bytes]) -> None:
    stream.write(len(frames).to_bytes(_LENGTH_BYTES))
    for frame in frames:
        stream.write(len(frame).to_bytes(_LENGTH_BYTES))
        stream.write(frame)
    stream.flush()


def read_message(stream: IO[bytes]) -> list[bytes]:
    """Return the frames of the next message. Raises `EOFError` if the other side has gone."""

    def take(size: int) -> bytes:
        if len(data := stream.read(size)) < size:
            raise EOFError
        return data

    return [take(int.from_bytes(take(_LENGTH_BYTES))) for _ in range(int.from_bytes(take(_LENGTH_BYTES)))]
