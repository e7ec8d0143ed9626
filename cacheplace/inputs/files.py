"""Reads files that may be gzipped. The first bytes decide the format, since file names are often wrong."""

import gzip
import io
import os
import zlib
from contextlib import nullcontext
from pathlib import Path
from typing import BinaryIO

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.inputs.memory import check_fits
from cacheplace.machine import memory_and_swap_bytes

GZIP_MAGIC = b"\x1f\x8b"
ZIP_MAGIC = b"PK\x03\x04"
GZIP_ERRORS = (gzip.BadGzipFile, EOFError, zlib.error)
_BLOCK_BYTES = 2**20
# The bytes are held beside what is made from them, which is a quarter as large even for text in UTF-32.
_READ_FACTOR = 1.25
# zlib holds its output twice while it joins the pieces.
_GUNZIP_FACTOR = 2
# Unpacked blocks are kept up to this share of the memory. The rest is only counted at first, so that a file
# which unpacks without end is rejected before it has filled the memory.
_KEPT_SHARE = 1 / 16


def read_whole(name: str, source: Path | BinaryIO) -> bytes:
    """Return a file's bytes, decompressed if they are gzip. An error calls the file `name`."""
    try:
        with source.open("rb") if isinstance(source, Path) else nullcontext(source) as file:
            data = _read(name, file)
        return _gunzip(name, data) if data.startswith(GZIP_MAGIC) else data
    except GZIP_ERRORS as error:
        cause = f"is not valid gzip: {error}"
    except OSError as error:
        cause = f"cannot be read: {error.strerror}"
    raise InvalidInputError([Fault(name, cause)])


def _read(name: str, file: BinaryIO) -> bytes:
    """Return the rest of a file or a pipe, unless it cannot fit in memory."""
    memory = memory_and_swap_bytes()
    if file.seekable():
        start = file.tell()
        check_fits(name, "is too long", _READ_FACTOR * (file.seek(0, os.SEEK_END) - start), memory)
        file.seek(start)
    data = io.BytesIO()
    while block := file.read(_BLOCK_BYTES):
        check_fits(name, "is too long", _READ_FACTOR * (data.tell() + len(block)), memory)
        data.write(block)
    return data.getvalue()


def _gunzip(name: str, packed: bytes) -> bytes:
    """Return the unpacked bytes, unless they cannot fit in memory."""
    memory = memory_and_swap_bytes()
    kept, size = io.BytesIO(), 0
    with gzip.GzipFile(fileobj=io.BytesIO(packed)) as stream:
        while block := stream.read(_BLOCK_BYTES):
            size += len(block)
            check_fits(name, "unpacks to too much", _GUNZIP_FACTOR * size, memory)
            if size <= _KEPT_SHARE * memory:
                kept.write(block)
    if kept.tell() == size:
        return kept.getvalue()
    kept.close()
    return gzip.decompress(packed)
