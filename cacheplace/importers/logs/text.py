"""Reads a log file as blocks of whole lines.

Python reads the files and DuckDB gets only their text. So no file name can be taken for a pattern or a URL,
and a damaged file always raises an error.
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
# A line that runs this far past its block counts as malformed, so that one line cannot fill the memory.
MAX_LINE_BYTES = 1 << 20

_BYTE_ORDER_MARK = "\ufeff"
_UNDECODED = re.compile("[\udc80-\udcff]")
_MALFORMED_LINE = b"?"


def read_blocks(path: Path, on_read: Callable[[int], None]) -> Iterator[str]:
    """Yield blocks of lines, with no line feed at the end. `on_read` gets each block's size in the file."""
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
        rest = stream.readline(MAX_LINE_BYTES)
        if _is_unfinished(rest):
            while _is_unfinished(stream.readline(MAX_LINE_BYTES)):
                pass
            yield block[: block.rfind(b"\n") + 1] + _MALFORMED_LINE
        else:
            yield block + rest[:-1] if rest.endswith(b"\n") else (block + rest).removesuffix(b"\n")


def _is_unfinished(line: bytes) -> bool:
    return len(line) == MAX_LINE_BYTES and not line.endswith(b"\n")


def _decoded(block: bytes) -> str:
    """Return the block as text. A byte that is not UTF-8 is percent-encoded, so its line still counts."""
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").removesuffix(b"\r")
    try:
        text = block.decode()
    except UnicodeDecodeError:
        text = block.decode(errors="surrogateescape")
        text = _UNDECODED.sub(lambda byte: f"%{ord(byte[0]) & 0xFF:02X}", text)
    # Concatenated files may have a byte-order mark at the start of each.
    return text.removeprefix(_BYTE_ORDER_MARK).replace("\n" + _BYTE_ORDER_MARK, "\n")
