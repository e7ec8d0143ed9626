"""Arrays as bytes, with a format version and no pickles.

An archive is one Zstandard stream: the length of a JSON header, the header, and then each array that it
lists, as in a `.npy` file.
"""

import io
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import zstandard
from numpy.lib.format import read_array_header_1_0, read_magic, write_array
from numpy.typing import NDArray

from cacheplace.errors import CacheplaceError
from cacheplace.model.duals import DualValues, stored_duals
from cacheplace.model.problem import Problem, new_problem_data
from cacheplace.model.stored_names import (
    DUAL_VALUES,
    LOAD_DATA,
    LOAD_DUALS,
    LOAD_PROBLEM,
    PROBLEM,
    PROBLEM_DATA,
    by_field_name,
    by_stored_name,
    check_format,
)

FORMAT = 1
_LENGTH_BYTES = 8
# Arrays of this size take about 0.1 s to compress. They get a few threads, which leaves cores for other work.
_MIN_THREADED_BYTES = 2**25
_THREADS = 2

Arrays = Mapping[str, NDArray[Any]]
Record = TypeVar("Record", Problem, DualValues)


def pack(record: Problem | DualValues) -> bytes:
    """Return a problem, or the duals of a result, as an archive."""
    if isinstance(record, DualValues):
        return pack_arrays(stored_duals(record))
    arrays, notes = by_stored_name(record.data, PROBLEM_DATA), by_stored_name(record, PROBLEM)
    if record.data.layout.has_load_limits:
        arrays |= by_stored_name(record.data, LOAD_DATA)
        notes |= by_stored_name(record, LOAD_PROBLEM)
    return pack_arrays(arrays, **notes)


def unpack(kind: type[Record], archive: bytes) -> Record:
    """Return the problem or the duals that `pack` put in this archive."""
    arrays, notes = unpack_arrays(archive)
    if issubclass(kind, Problem):
        data = new_problem_data(**by_field_name(arrays, PROBLEM_DATA, LOAD_DATA))
        return kind(**by_field_name(notes, PROBLEM, LOAD_PROBLEM), data=data)
    return kind(**by_field_name(arrays, DUAL_VALUES, LOAD_DUALS))


def pack_arrays(arrays: Arrays, **notes: object) -> bytes:
    """Return an archive of the arrays, with notes that JSON can hold."""
    size = sum(array.nbytes for array in arrays.values())
    header = json.dumps({"format": FORMAT, "arrays": list(arrays), "bytes": size, "notes": notes}).encode()
    packed = io.BytesIO()
    # The lowest level gives most of the saving in a fraction of the time.
    compressor = zstandard.ZstdCompressor(
        level=1, write_checksum=True, threads=_THREADS if size >= _MIN_THREADED_BYTES else 0
    )
    with compressor.stream_writer(packed, closefd=False) as stream:
        stream.write(len(header).to_bytes(_LENGTH_BYTES) + header)
        for array in arrays.values():
            write_array(stream, array, allow_pickle=False)
    return packed.getvalue()


def unpack_arrays(archive: bytes) -> tuple[Arrays, dict[str, Any]]:
    """Return the arrays, and the notes that were packed with them."""
    reader = ArchiveReader(archive)
    return {
        name: array.read() for name, array in zip(reader.names, reader.arrays(), strict=True)
    }, reader.notes


def unpacked_size(archive: bytes) -> int:
    """Return the bytes that the arrays will take, without unpacking them."""
    return ArchiveReader(archive).unpacked_size


class PackedArray:
    """The next array of an archive. All of it must be read before the one that follows."""

    def __init__(self, stream: zstandard.ZstdDecompressionReader) -> None:
        self._stream = stream
        read_magic(stream)
        self._shape, self._is_by_column, self.dtype = read_array_header_1_0(stream)

    def read(self) -> NDArray[Any]:
        entries = self.read_next(math.prod(self._shape))
        return entries.reshape(self._shape, order="F" if self._is_by_column else "C")

    def read_next(self, count: int) -> NDArray[Any]:
        """Return this many more entries."""
        entries = np.empty(count, self.dtype)
        unread = entries.view(np.uint8).data
        while unread:
            if not (length := self._stream.readinto(unread)):
                raise CacheplaceError("the stored data ends in the middle of an array")
            unread = unread[length:]
        return entries


class ArchiveReader:
    """An archive's header, and its arrays one at a time."""

    def __init__(self, archive: bytes) -> None:
        self._archive = archive
        stream = self._open()
        header = json.loads(stream.read(int.from_bytes(stream.read(_LENGTH_BYTES))))
        check_format(header["format"], FORMAT)
        self.names: list[str] = header["arrays"]
        self.notes: dict[str, Any] = header["notes"]
        self.unpacked_size: int = header["bytes"]

    def arrays(self) -> Iterator[PackedArray]:
        stream = self._open()
        stream.read(int.from_bytes(stream.read(_LENGTH_BYTES)))
        return (PackedArray(stream) for _ in self.names)

    def _open(self) -> zstandard.ZstdDecompressionReader:
        return zstandard.ZstdDecompressor().stream_reader(self._archive)
