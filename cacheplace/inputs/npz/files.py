"""`.npz` files, whose headers can be checked before any of their data is unpacked. Nothing is unpickled."""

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

from cacheplace.errors import Fault, InvalidInputError, refuse
from cacheplace.inputs.npz import OPTIONS, PLACEMENT
from cacheplace.inputs.npz.layout import Header
from cacheplace.wording import counted, quoted

File = str | PathLike[str] | IO[bytes]

FORMAT = 1
DUALS = ("demand_client", "demand_object", "fees", "copy_prices", "fill_prices")
# Deflate cannot unpack to more than this many times its size.
LARGEST_EXPANSION = 1032
_LONGEST_HEADER = 4096
_HEADER_READERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
# What zipfile, and the Python parser that NumPy reads a header with, raise for damaged bytes.
_DAMAGE = (
    *(BadZipFile, zlib.error, EOFError, OverflowError, RuntimeError),
    *(ValueError, TypeError, LookupError, SyntaxError, TokenError),
)


class Reader:
    """An open file that may hold the arrays with these names, and `format`."""

    def __init__(self, file: IO[bytes], names: Collection[str]) -> None:
        with _reading("the archive", "is not a whole .npz file"):
            self._zip = ZipFile(file)
        self._check_format(file_size := file.seek(0, io.SEEK_END))
        known = {f"{name}.npy" for name in (*names, "format")} | {OPTIONS, PLACEMENT}
        refuse(_unusable(self._zip.infolist(), known, file_size))
        self.sizes = {member.filename: member.file_size for member in self._zip.infolist()}
        self.headers = {name: self._header(name) for name in names if f"{name}.npy" in self.sizes}

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {name: self._array(name) for name in self.headers}

    def text(self, member: str) -> bytes:
        with _reading(member), self._zip.open(member) as stream:
            return stream.read(self.sizes[member])

    def _check_format(self, file_size: int) -> None:
        """First of all, since a later format may have other members."""
        if "format.npy" not in self._zip.namelist():
            return
        refuse(_unusable([self._zip.getinfo("format.npy")], {"format.npy"}, file_size))
        shape, dtype = self._header("format")
        if shape or dtype.kind not in "iu":
            raise InvalidInputError([Fault("format", "must be one whole number")])
        if (version := int(self._array("format"))) != FORMAT:
            raise InvalidInputError([Fault("format", f"is {version}, but this release reads {FORMAT}")])

    def _header(self, name: str) -> Header:
        member = self._zip.getinfo(f"{name}.npy")
        with _reading(name), self._zip.open(member) as stream:
            start = io.BytesIO(stream.read(_LONGEST_HEADER))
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
    """Not compressed, which would take ten times as long. The same arrays always give the same bytes."""
    with ZipFile(file, "w") as archive:
        for name, array in (("format", np.array(FORMAT)), *arrays):
            with archive.open(ZipInfo(f"{name}.npy"), "w", force_zip64=True) as stream:
                npy.write_array(stream, array, allow_pickle=False)


def as_bytes(arrays: Mapping[str, NDArray[Any]]) -> bytes:
    write(file := io.BytesIO(), arrays.items())
    return file.getvalue()


def _unusable(members: list[ZipInfo], known: set[str], file_size: int) -> Iterator[Fault]:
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
        elif member.file_size > LARGEST_EXPANSION * min(member.compress_size, file_size):
            yield Fault(where, f"claims {counted(member.file_size, 'byte')}, more than the archive can hold")
        seen.add(member.filename)


@contextmanager
def _reading(where: str, cause: str = "is damaged") -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InvalidInputError([Fault(where, f"{cause}: {quoted(str(error))}")]) from None
