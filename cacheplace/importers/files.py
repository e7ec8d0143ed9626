"""Opens large files for one pass from start to end, so that a pipe serves as well as a file."""

import gzip
import os
import stat
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path

from cacheplace.errors import Fault, InvalidInputError, raise_if_any
from cacheplace.inputs.files import GZIP_MAGIC

File = str | os.PathLike[str]

# A file's format is decided from this many bytes, which hold a hundred lines of almost any log.
HEAD_BYTES = 1 << 18


class InputFile:
    """An open file's bytes, decompressed if they are gzip. `head` holds the first of them."""

    def __init__(self, path: Path, file: BufferedReader, on_read: Callable[[int], None]) -> None:
        self.path = path
        self._file = file
        self._on_read = on_read
        self._stream = gzip.GzipFile(fileobj=file) if file.peek().startswith(GZIP_MAGIC) else file
        self.head = self._stream.read(HEAD_BYTES)

    def blocks(self, size: int) -> Iterator[bytes]:
        """Yield all the bytes, from the head on, in blocks of this size or that of the head."""
        position = 0
        block = self.head + self._stream.read(max(size - len(self.head), 0))
        while block:
            yield block
            if self._file.seekable():
                self._on_read(self._file.tell() - position)
                position = self._file.tell()
            block = self._stream.read(size)

    def rest_of_line(self, limit: int) -> bytes:
        """Return what follows the last block, up to a line feed. The next block starts after it."""
        return self._stream.readline(limit)


class InputFiles:
    """Files that are read in turn. One that is missing or named twice is rejected before any is read."""

    def __init__(self, paths: list[Path], on_progress: Callable[[float], None] | None) -> None:
        self._total = _total_bytes(paths)
        self._done = 0
        self._on_progress = on_progress

    @contextmanager
    def open(self, path: Path) -> Iterator[InputFile]:
        """Open one of the files. A failure to read it, then or later, raises `InvalidInputError`."""
        try:
            with path.open("rb") as file:
                yield InputFile(path, file, self._advance)
            return
        except EOFError:
            cause = "is cut off: its gzip data ends early"
        except (gzip.BadGzipFile, zlib.error):  # Their messages may quote the file.
            cause = "is damaged: it is not valid gzip to its end"
        except OSError as error:
            cause = f"cannot be read: {error.strerror}"
        raise InvalidInputError([Fault(str(path), cause)])

    def _advance(self, size: int) -> None:
        self._done += size
        if self._on_progress and self._total:
            self._on_progress(min(self._done / self._total, 1))


def as_paths(files: File | Iterable[File]) -> list[Path]:
    """Return one file, or several, as a list."""
    return [Path(files)] if isinstance(files, str | os.PathLike) else [Path(file) for file in files]


def _total_bytes(paths: list[Path]) -> int:
    faults = []
    sizes: dict[tuple[int, int], int] = {}
    for path in paths:
        try:
            status = path.stat()
        except OSError as error:
            faults.append(Fault(str(path), f"cannot be read: {error.strerror}"))
            continue
        if stat.S_ISDIR(status.st_mode):
            faults.append(Fault(str(path), "is a folder; name the files in it"))
        elif (status.st_dev, status.st_ino) in sizes:
            faults.append(Fault(str(path), "is named twice"))
        sizes[status.st_dev, status.st_ino] = status.st_size
    raise_if_any(faults)
    return sum(sizes.values())
