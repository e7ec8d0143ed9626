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

from cacheplace.model.duals import DualValues
from cacheplace.model.problem import Problem, ProblemData, frozen
from cacheplace.model.resource_layout import lay_out_resources
from cacheplace.model.stored_names import (
    DUAL_VALUES,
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
    if isinstance(record, Problem):
        return pack_arrays(by_stored_name(record.data, PROBLEM_DATA), **by_stored_name(record, PROBLEM))
    return pack_arrays(by_stored_name(record, DUAL_VALUES))


def unpack(kind: type[Record], archive: bytes) -> Record:
    """Return the problem or the duals that `pack` put in this archive."""
    arrays, notes = unpack_arrays(archive)
    if issubclass(kind, Problem):
        return kind(**by_field_name(notes, PROBLEM), data=problem_data_from(arrays))
    return kind(**by_field_name(arrays, DUAL_VALUES))


def problem_data_from(arrays: Arrays) -> ProblemData:
    """Return the problem data that was stored as these arrays."""
    fields = by_field_name(arrays, PROBLEM_DATA)
    return frozen(ProblemData(**fields, layout=lay_out_resources(fields["fill_budget"])))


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
    header, stream = _open(archive)
    return {name: read_array(stream, allow_pickle=False) for name in header["arrays"]}, header["notes"]


def unpacked_size(archive: bytes) -> int:
    """Return the bytes that the arrays will take, without unpacking them."""
    return int(_open(archive)[0]["bytes"])


def _open(archive: bytes) -> tuple[dict[str, Any], IO[bytes]]:
    stream = zstandard.ZstdDecompressor().stream_reader(archive)
    header = json.loads(stream.read(int.from_bytes(stream.read(_LENGTH_BYTES))))
    check_format(header["format"], FORMAT)
    return header, stream
