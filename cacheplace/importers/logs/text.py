"""A log file as blocks of whole lines.

Python reads the files and DuckDB gets only their text. So no name can be taken for a pattern or a URL, and
a damaged file is never read in part without a word.
"""

import gzip
import re
import zlib
from collections.abc import Callable, Iterator
from io import BufferedIOBase
from pathlib import Path

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.inputs.files import GZIP_MAGIC

BLOCK_BYTES = 1 << 18
LONGEST_LINE = 1 << 20

_BYTE_ORDER_MARK = "\ufeff"
_UNDECODED = re.compile("[\udc80-\udcff]")
_MALFORMED_LINE = b"?"


def read_blocks(path: Path, on_read: Callable[[int], None]) -> Iterator[str]:
    """Lines joined by line feeds, with none at the end. `on_read` gets the bytes that each block took up."""
    try:
        with path.open("rb") as file:
            position = 0
            for block in _blocks(gzip.GzipFile(fileobj=file) if file.peek().startswith(GZIP_MAGIC) else file):
                yield _decoded(block)
                if file.seekable():
                    on_read(file.tell() - position)
                    position = file.tell()
        return
    except EOFError:
        cause = "is cut off: its gzip data ends early"
    except (gzip.BadGzipFile, zlib.error):  # Their messages may quote the file.
        cause = "is damaged: it is not valid gzip to its end"
    except OSError as error:
        cause = f"cannot be read: {error.strerror}"
    raise InvalidInputError([Fault(str(path), cause)])


def _blocks(stream: BufferedIOBase) -> Iterator[bytes]:
    while block := stream.read(BLOCK_BYTES):
        rest = stream.readline(LONGEST_LINE)
        if _is_unfinished(rest):
            while _is_unfinished(stream.readline(LONGEST_LINE)):
                pass
            yield block[: block.rfind(b"\n") + 1] + _MALFORMED_LINE
        else:
            yield block + rest[:-1] if rest.endswith(b"\n") else (block + rest).removesuffix(b"\n")


def _is_unfinished(line: bytes) -> bool:
    return len(line) == LONGEST_LINE and not line.endswith(b"\n")


def _decoded(block: bytes) -> str:
    """A byte that is not UTF-8 is spelled as in a URL, so one in a user agent costs no request."""
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").removesuffix(b"\r")
    try:
        text = block.decode()
    except UnicodeDecodeError:
        text = block.decode(errors="surrogateescape")
        text = _UNDECODED.sub(lambda byte: f"%{ord(byte[0]) & 0xFF:02X}", text)
    # Files that were joined end to end have a mark at each seam.
    return text.removeprefix(_BYTE_ORDER_MARK).replace("\n" + _BYTE_ORDER_MARK, "\n")
