"""Opens large files for one pass from start to end, so that a pipe serves as well as a file."""

import bz2
import gzip
import lzma
import os
import re
import stat
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from io import BufferedIOBase, BufferedReader, BytesIO, RawIOBase
from pathlib import Path
from typing import Any

import zstandard

from cacheplace.errors import Fault, InvalidInputError, raise_if_any
from cacheplace.inputs.files import GZIP_MAGIC

File = str | os.PathLike[str]

# A file's format is decided from this many bytes, which hold a hundred lines of almost any log.
HEAD_BYTES = 1 << 18

# zstd is fed this little at a time, since a byte of it can stand for 32,768.
_ZSTD_INPUT_BYTES = 1 << 11
_MAGICS = {
    "gzip": re.escape(GZIP_MAGIC),
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\0",
    # The second is a frame to skip, with which pzstd starts.
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}


class _ZstdStream(RawIOBase):
    """The data of all the frames in a file. The library's own reader takes a cut-off frame for the end."""

    def __init__(self, file: BufferedReader) -> None:
        self._file = file
        self._decompressor = zstandard.ZstdDecompressor()
        self._frame = self._decompressor.decompressobj()
        self._ready = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, target: Any) -> int:
        while not self._ready:
            data = (self._frame.eof and self._frame.unused_data) or self._file.read(_ZSTD_INPUT_BYTES)
            if not data:
                if self._frame.eof:
                    return 0
                raise EOFError
            if self._frame.eof:
                self._frame = self._decompressor.decompressobj()
            self._ready = memoryview(self._frame.decompress(data))
        size = min(len(target), len(self._ready))
        target[:size] = self._ready[:size]
        self._ready = self._ready[size:]
        return size


def _compression(file: BufferedReader) -> str | None:
    return next((name for name, magic in _MAGICS.items() if re.match(magic, file.peek())), None)


def _decompressed(file: BufferedReader) -> BufferedIOBase:
    match _compression(file):
        case "gzip":
            return gzip.GzipFile(fileobj=file)
        case "bzip2":
            return bz2.BZ2File(file)
        case "xz":
            return lzma.LZMAFile(file)
        case "zstd":
            return BufferedReader(_ZstdStream(file))
    return file


class InputFile:
    """An open file's bytes, decompressed if they are gzip, bzip2, xz or zstd. `head` holds the first."""

    def __init__(self, path: Path, file: BufferedReader, on_read: Callable[[int], None]) -> None:
        self.path = path
        self._file = file
        self._on_read = on_read
        self._stream = _decompressed(file)
        self.head = self._stream.read(HEAD_BYTES)

    def only_head(self) -> "InputFile":
        """Return a file that holds just the head, which can be read without using this one up."""
        return InputFile(self.path, BufferedReader(BytesIO(self.head)), lambda _: None)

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
        compression = None
        try:
            with path.open("rb") as file:
                compression = _compression(file)
                yield InputFile(path, file, self._advance)
            return
        except EOFError:
            cause = f"is cut off: its {compression} data ends early"
        except (OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
            # Only the system's messages are shown, since the others may quote the file.
            reason = getattr(error, "strerror", None)
            cause = (
                f"cannot be read: {reason}"
                if reason
                else f"is damaged: it is not valid {compression} to its end"
            )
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
