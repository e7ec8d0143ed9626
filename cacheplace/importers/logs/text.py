"""Reads a log file as blocks of whole lines.

Python reads the files and DuckDB gets only their text. So no file name can be taken for a pattern or a URL,
and a damaged file always raises an error.
"""

import codecs
import io
import json
import re
from collections.abc import Iterator

from cacheplace.importers.files import InputFile

BLOCK_BYTES = 1 << 18
# A line that runs this far past its block counts as malformed, so that one line cannot fill the memory.
MAX_LINE_BYTES = 1 << 20

# This stands for a line that cannot be read.
MALFORMED_LINE = "?"

_BYTE_ORDER_MARK = "\ufeff"
_UNDECODED = re.compile("[\udc80-\udcff]")


def read_blocks(file: InputFile) -> Iterator[str]:
    """Yield blocks of lines, with no line feed at the end."""
    has_only_returns = b"\r" in file.head and b"\n" not in file.head
    if has_only_returns or _encoding(file) != "utf-8-sig":
        return _whole_lines(read_pieces(file))
    return map(decoded, _blocks(file))


def read_pieces(file: InputFile) -> Iterator[str]:
    """Yield the text in pieces that may end anywhere, with line feeds for all line breaks."""
    decoder = codecs.getincrementaldecoder(_encoding(file))(_errors(file))
    breaks = io.IncrementalNewlineDecoder(decoder, translate=True)
    for block in file.blocks(BLOCK_BYTES):
        yield _percent_encoded(breaks.decode(block))
    yield _percent_encoded(breaks.decode(b"", final=True))


def head_text(file: InputFile) -> str:
    """Return the start of the file, for a look at its shape."""
    return file.head.decode(_encoding(file), errors="replace").replace("\r", "\n")


def _encoding(file: InputFile) -> str:
    """Return UTF-8, unless the file starts with the mark or the zero bytes of UTF-16 or UTF-32."""
    # A log that was truncated while it was open starts with nothing but zeros.
    encoding = json.detect_encoding(file.head) if file.head[:4].strip(b"\0") else "utf-8"
    return "utf-8-sig" if encoding == "utf-8" else encoding


def _errors(file: InputFile) -> str:
    return "surrogateescape" if _encoding(file) == "utf-8-sig" else "replace"


def _whole_lines(pieces: Iterator[str]) -> Iterator[str]:
    rest = ""
    for piece in pieces:
        block, feed, rest = (rest + piece.replace(_BYTE_ORDER_MARK, "")).rpartition("\n")
        rest = rest[:MAX_LINE_BYTES]
        if feed:
            yield block
    if rest:
        yield rest


def _percent_encoded(text: str) -> str:
    return text if text.isascii() else _UNDECODED.sub(lambda byte: f"%{ord(byte[0]) & 0xFF:02X}", text)


def _blocks(file: InputFile) -> Iterator[bytes]:
    for block in file.blocks(BLOCK_BYTES):
        rest = file.rest_of_line(MAX_LINE_BYTES)
        if _is_unfinished(rest):
            while _is_unfinished(file.rest_of_line(MAX_LINE_BYTES)):
                pass
            yield block[: block.rfind(b"\n") + 1] + MALFORMED_LINE.encode()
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
        text = _percent_encoded(block.decode(errors="surrogateescape"))
    # Concatenated files may have a byte-order mark at the start of each.
    return text.removeprefix(_BYTE_ORDER_MARK).replace("\n" + _BYTE_ORDER_MARK, "\n")
