"""Reads files that may be gzipped. The first bytes decide the format, since file names are often wrong."""

import gzip
import zlib
from collections.abc import Callable

from cacheplace.errors import Fault, InvalidInputError

GZIP_MAGIC = b"\x1f\x8b"
ZIP_MAGIC = b"PK\x03\x04"
GZIP_ERRORS = (gzip.BadGzipFile, EOFError, zlib.error)


def read_whole(name: str, read: Callable[[], bytes]) -> bytes:
    """Return the bytes that `read` gives, decompressed if they are gzip. An error calls the file `name`."""
    try:
        data = read()
        return gzip.decompress(data) if data.startswith(GZIP_MAGIC) else data
    except GZIP_ERRORS as error:
        cause = f"is not valid gzip: {error}"
    except OSError as error:
        cause = f"cannot be read: {error.strerror}"
    raise InvalidInputError([Fault(name, cause)])
