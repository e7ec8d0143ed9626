"""Arrays as bytes, with a format version and no pickles.

An archive is one Zstandard stream: the length of a JSON header, the header, and then each array that it
lists, as in a `.npy` file.
"""

import io
import json
from collections.abc import Mapping
from typing import IO, Any, TypeVar

import zstandard
from numpy.lib.format import read_array, write_array
from numpy.typing import NDArray

from cacheplace.errors import CacheplaceError
from cacheplace.model.duals import DualValues
from cacheplace.model.problem import Model, Problem

FORMAT = 1
_LENGTH_BYTES = 8
_NAMES = ("cache_ids", "client_ids", "object_ids", "retired")

Arrays = Mapping[str, NDArray[Any]]
Record = TypeVar("Record", Problem, DualValues)


def pack(record: Problem | DualValues) -> bytes:
    if isinstance(record, Problem):
        return pack_arrays(record.model._asdict(), **{name: getattr(record, name) for name in _NAMES})
    return pack_arrays(record._asdict())


def unpack(kind: type[Record], data: bytes) -> Record:
    arrays, notes = unpack_arrays(data)
    return kind(**notes, model=Model(**arrays)) if issubclass(kind, Problem) else kind(**arrays)


def pack_arrays(arrays: Arrays, **notes: object) -> bytes:
    size = sum(array.nbytes for array in arrays.values())
    header = json.dumps({"format": FORMAT, "arrays": list(arrays), "bytes": size, "notes": notes}).encode()
    packed = io.BytesIO()
    # The lowest level gives most of the saving in a fraction of the time.
    with zstandard.ZstdCompressor(level=1, write_checksum=True).stream_writer(
        packed, closefd=False
    ) as stream:
        stream.write(len(header).to_bytes(_LENGTH_BYTES) + header)
        for array in arrays.values():
            write_array(stream, array, allow_pickle=False)
    return packed.getvalue()


def unpack_arrays(data: bytes) -> tuple[Arrays, dict[str, Any]]:
    """The arrays, and the notes that were packed with them."""
    header, stream = _open(data)
    return {name: read_array(stream, allow_pickle=False) for name in header["arrays"]}, header["notes"]


def unpacked_size(data: bytes) -> int:
    return int(_open(data)[0]["bytes"])


def _open(data: bytes) -> tuple[dict[str, Any], IO[bytes]]:
    stream = zstandard.ZstdDecompressor().stream_reader(data)
    header = json.loads(stream.read(int.from_bytes(stream.read(_LENGTH_BYTES))))
    if header["format"] != FORMAT:
        raise CacheplaceError(
            f"the stored data has format {header['format']}, and this release reads {FORMAT}"
        )
    return header, stream
