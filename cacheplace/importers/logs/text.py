"""Reads a log file as blocks of whole lines.

Python reads the files and DuckDB gets only their text. So no file name can be taken for a pattern or a URL,
and a damaged file always raises an error.
"""

import re
from collections.abc import Iterator

from cacheplace.importers.files import InputFile

BLOCK_BYTES = 1 << 18
# A line that runs this far past its block counts as malformed, so that one line cannot fill the memory.
MAX_LINE_BYTES = 1 << 20

_BYTE_ORDER_MARK = "\ufeff"
_UNDECODED = re.compile("[\udc80-\udcff]")
_MALFORMED_LINE = b"?"


def read_blocks(file: InputFile) -> Iterator[str]:
    """Yield blocks of lines, with no line feed at the end."""
    return map(decoded, _blocks(file))


def _blocks(file: InputFile) -> Iterator[bytes]:
    for block in file.blocks(BLOCK_BYTES):
        rest = file.rest_of_line(MAX_LINE_BYTES)
        if _is_unfinished(rest):
            while _is_unfinished(file.rest_of_line(MAX_LINE_BYTES)):
                pass
            yield block[: block.rfind(b"\n") + 1] + _MALFORMED_LINE
        else:
            yield block + rest[:-1] if rest.endswith(b"\n") else (block + rest).removesuffix(b"\n")


def _is_unfinished(line: bytes) -> bool:
    return len(line) == MAX_LINE_BYTES and not line.endswith(b"\n")


def decoded(block: bytes) -> str:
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
