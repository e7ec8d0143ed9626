"""Reads and writes `.npz` files.

The headers can be checked before any data is unpacked. Nothing is ever unpickled.
"""

import io
import math
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from tokenize import TokenError
from typing import IO, Any
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile, ZipInfo

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from cacheplace.errors import Fault, InvalidInputError, raise_if_any
from cacheplace.inputs.npz import OPTIONS, PLACEMENT
from cacheplace.inputs.npz.headers import Header
from cacheplace.wording import counted, quoted

File = str | PathLike[str] | IO[bytes]

# This version is stored in each file, as the array `format`.
FORMAT = 1
DUALS = ("demand_client", "demand_object", "fees", "copy_prices", "fill_prices", "load_prices", "link_prices")
# Deflate cannot unpack to more than this many times its size.
MAX_EXPANSION = 1032
# The header of a plain array takes far fewer bytes than this.
_MAX_HEADER_BYTES = 4096
_HEADER_READERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
# For damaged bytes, zipfile raises the first group, and the parser of NumPy's headers raises the second.
_CORRUPTION_ERRORS = (
    *(BadZipFile, zlib.error, EOFError, OverflowError, RuntimeError),
    *(ValueError, TypeError, LookupError, SyntaxError, TokenError),
)


class NpzReader:
    """An open `.npz` file that may hold `format`, the JSON members, and the arrays with these names."""

    def __init__(self, file: IO[bytes], names: Collection[str]) -> None:
        with _reading("the archive", "is not a whole .npz file"):
            self._zip = ZipFile(file)
        self._check_format(file_size := file.seek(0, io.SEEK_END))
        known = {f"{name}.npy" for name in (*names, "format")} | {OPTIONS, PLACEMENT}
        raise_if_any(_unusable(self._zip.infolist(), known, file_size))
        self.sizes = {member.filename: member.file_size for member in self._zip.infolist()}
        self.headers = {name: self._header(name) for name in names if f"{name}.npy" in self.sizes}

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Unpack and return all the named arrays that the file holds."""
        return {name: self._array(name) for name in self.headers}

    def text(self, member: str) -> bytes:
        """Unpack and return a member that is not an array."""
        with _reading(member), self._zip.open(member) as stream:
            return stream.read(self.sizes[member])

    def _check_format(self, file_size: int) -> None:
        """Check the version before all else, since a later format may have other members."""
        if "format.npy" not in self._zip.namelist():
            return
        raise_if_any(_unusable([self._zip.getinfo("format.npy")], {"format.npy"}, file_size))
        shape, dtype = self._header("format")
        if shape or dtype.kind not in "iu":
            raise InvalidInputError([Fault("format", "must be one whole number")])
        if (version := int(self._array("format"))) != FORMAT:
            raise InvalidInputError([Fault("format", f"is {version}, but this release reads {FORMAT}")])

    def _header(self, name: str) -> Header:
        """Return an array's shape and dtype, having checked them against the size of its member."""
        member = self._zip.getinfo(f"{name}.npy")
        with _reading(name), self._zip.open(member) as stream:
            start = io.BytesIO(stream.read(_MAX_HEADER_BYTES))
        with _reading(name, "is not a .npy array"):
            shape, _, dtype = _HEADER_READERS[npy.read_magic(start)](start)
        if dtype.hasobject:
            cause = "holds pickled Python objects, which are never read: save it with a dtype such as str"
            raise InvalidInputError([Fault(name, cause)])
        held = member.file_size - start.tell()
        if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != held:
            cause = f"claims the shape {shape} of {dtype.name}, but holds {counted(held, 'byte')}"
            raise InvalidInputError([Fault(name, cause)])
        return Header(shape, dtype)

    def _array(self, name: str) -> NDArray[Any]:
        with _reading(name), self._zip.open(f"{name}.npy") as stream:
            return npy.read_array(stream, allow_pickle=False)


def write(file: File, arrays: Iterable[tuple[str, NDArray[Any]]]) -> None:
    """Write the arrays to a `.npz` file. The same arrays always give the same bytes.

    The file is not compressed, which would take ten times as long.
    """
    with ZipFile(file, "w") as archive:
        for name, array in (("format", np.array(FORMAT)), *arrays):
            with archive.open(ZipInfo(f"{name}.npy"), "w", force_zip64=True) as stream:
                npy.write_array(stream, array, allow_pickle=False)


def as_bytes(arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """Return the bytes of a `.npz` file that holds these arrays."""
    write(file := io.BytesIO(), arrays.items())
    return file.getvalue()


def _unusable(members: list[ZipInfo], known: set[str], file_size: int) -> Iterator[Fault]:
    """Yield a fault for each member that the archive's directory alone shows to be unusable."""
    seen = set()
    for member in members:
        where = f"the member {quoted(member.filename)}"
        if member.filename not in known:
            yield Fault(where, "is not known")
        elif member.filename in seen:
            yield Fault(where, "is in the archive twice")
        elif member.compress_type not in (ZIP_STORED, ZIP_DEFLATED):
            yield Fault(where, "must be compressed with deflate, or not at all")
        elif member.header_offset < 0:
            yield Fault(where, "lies outside the archive")
        elif member.file_size > MAX_EXPANSION * min(member.compress_size, file_size):
            yield Fault(where, f"claims {counted(member.file_size, 'byte')}, more than the archive can hold")
        seen.add(member.filename)


@contextmanager
def _reading(where: str, cause: str = "is damaged") -> Iterator[None]:
    """Turn the errors that damaged bytes cause into an `InvalidInputError` for this place."""
    try:
        yield
    except _CORRUPTION_ERRORS as error:
        raise InvalidInputError([Fault(where, f"{cause}: {quoted(str(error))}")]) from None
