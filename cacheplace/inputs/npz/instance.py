"""`ArrayInstance`, the form for an instance that is too large for JSON."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.inputs.npz.files import File, NpzReader, write
from cacheplace.inputs.npz.headers import ARRAY_SPECS, Header, check_arrays_fit, check_headers

Array = NDArray[Any]


@dataclass(frozen=True, kw_only=True, eq=False)
class ArrayInstance:
    """All that an `Instance` can say, as NumPy arrays. Caches, clients and objects are numbered from 0.

    Arrays are kept, not copied; lists and numbers become arrays. A wrong shape or dtype raises
    `InvalidInputError` at once, and a wrong value when the instance is used.
    """

    capacity: Array
    """The capacity of each cache."""
    access_cost: Array
    """The cost of one request, as client × cache. `inf` means unreachable."""
    size: Array
    """The size of each object."""
    demand_client: Array
    demand_object: Array
    demand: Array
    """Client `demand_client[k]` asks `demand[k]` times for object `demand_object[k]`. Any order will do."""
    origin_cost: Array | float | None = None
    """One cost for each client, or one for all. `inf` means that there is no origin."""
    storage_cost: Array | float | None = None
    fill_cost: Array | float | None = None
    fill_budget: Array | float | None = None
    """These three are by cache, or one for all. A budget of `inf` is no limit."""
    min_copies: Array | int | None = None
    """One count for each object, or one for all."""
    placement_cost_cache: Array | None = None
    placement_cost_object: Array | None = None
    placement_cost: Array | None = None
    """These three have the same form as the three arrays of the demand."""
    current: Array | None = None
    pinned: Array | None = None
    forbidden: Array | None = None
    """These three have a row (cache, object) for each copy."""
    max_load: Array | float | None = None
    """The most traffic that each cache may send, or one figure for all. `inf` is no limit."""
    link_max_load: Array | None = None
    """The most traffic on each link."""
    link_routes: Array | None = None
    """This has a row (link, client, cache) for each route that takes a link."""
    link_ids: Array | None = None
    cache_ids: Array | None = None
    client_ids: Array | None = None
    object_ids: Array | None = None
    """Ids are "0", "1", … if left out."""
    retired_ids: Array | None = None
    """Objects that are only in `current`, where they are numbered on from the last of the catalogue."""

    def __post_init__(self) -> None:
        for name, value in given_arrays(self).items():
            object.__setattr__(self, name, _as_array(name, value))
        check_headers(headers_of(self))

    def save(self, file: File) -> None:
        """Write a `.npz` file, with each array in the narrowest type that loses nothing."""
        write(file, ((name, _narrowed(array)) for name, array in given_arrays(self).items()))

    @classmethod
    def load(cls, file: File) -> Self:
        """Read what `save`, `np.savez` or `np.savez_compressed` wrote. Raises `InvalidInputError`."""
        if isinstance(file, str | PathLike):
            with Path(file).open("rb") as stream:
                return cls.load(stream)
        reader = NpzReader(file, ARRAY_SPECS)
        check_headers(reader.headers)
        unpacked = sum(reader.sizes[f"{name}.npy"] for name in reader.headers)
        check_arrays_fit(reader.headers, other_bytes=unpacked)
        return cls(**reader.arrays())


def given_arrays(instance: ArrayInstance) -> dict[str, Array]:
    """Return the arrays that are not left out, by name."""
    return {name: array for name in ARRAY_SPECS if (array := getattr(instance, name)) is not None}


def headers_of(instance: ArrayInstance) -> dict[str, Header]:
    """Return the shape and dtype of each array that is not left out."""
    return {name: Header(array.shape, array.dtype) for name, array in given_arrays(instance).items()}


def _as_array(name: str, value: object) -> Array:
    try:
        array = np.asarray(value)
        # Data frames hand over their text as Python objects.
        if array.dtype.kind in "OT" and all(isinstance(entry, str) for entry in array.flat):
            return np.array(array.tolist(), str)
    except ValueError:
        raise InvalidInputError([Fault(name, "has rows of different lengths")]) from None
    return array


def _narrowed(array: Array) -> Array:
    """Return the array in the narrowest type that loses nothing."""
    if array.dtype.kind in "iu" and array.min(initial=0) >= 0:
        return array.astype(np.min_scalar_type(array.max(initial=0)), copy=False)
    if array.dtype.kind == "f":
        with np.errstate(over="ignore", under="ignore"):
            singles = array.astype(np.float32, copy=False)
        if np.array_equal(singles, array):
            return singles
    return array
