"""The shape and type of each array of an instance. These checks need none of its data."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from cacheplace.errors import Fault, raise_if_any
from cacheplace.inputs.memory import BYTES_PER_PAIR, check_tables_fit
from cacheplace.wording import counted


class Header(NamedTuple):
    """What the header of a `.npy` file says about its array."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]


class ArraySpec(NamedTuple):
    """What an array holds, what each of its axes counts, and whether one number may stand for them all."""

    holds: str
    axes: tuple[str, ...]
    broadcasts: bool = False
    row: str | None = None


_KINDS = {"numbers": "iuf", "whole numbers": "iu", "text": "U"}
# These are lists of rows, and each row has an index along each of the axes.
_COPIES = ArraySpec("whole numbers", ("cache", "object"), row="copy")
_ROUTES = ArraySpec("whole numbers", ("link", "client", "cache"), row="route")
PLACEMENTS = ("current", "pinned", "forbidden")
# The first array along an axis sets its length.
ARRAY_SPECS = {
    "capacity": ArraySpec("numbers", ("cache",)),
    "access_cost": ArraySpec("numbers", ("client", "cache")),
    "size": ArraySpec("numbers", ("object",)),
    "demand": ArraySpec("numbers", ("demand pair",)),
    "demand_client": ArraySpec("whole numbers", ("demand pair",)),
    "demand_object": ArraySpec("whole numbers", ("demand pair",)),
    "origin_cost": ArraySpec("numbers", ("client",), broadcasts=True),
    "storage_cost": ArraySpec("numbers", ("cache",), broadcasts=True),
    "fill_cost": ArraySpec("numbers", ("cache",), broadcasts=True),
    "fill_budget": ArraySpec("numbers", ("cache",), broadcasts=True),
    "min_copies": ArraySpec("whole numbers", ("object",), broadcasts=True),
    "placement_cost": ArraySpec("numbers", ("placement cost",)),
    "placement_cost_cache": ArraySpec("whole numbers", ("placement cost",)),
    "placement_cost_object": ArraySpec("whole numbers", ("placement cost",)),
    **dict.fromkeys(PLACEMENTS, _COPIES),
    "max_load": ArraySpec("numbers", ("cache",), broadcasts=True),
    "link_max_load": ArraySpec("numbers", ("link",)),
    "link_routes": _ROUTES,
    "link_ids": ArraySpec("text", ("link",)),
    "cache_ids": ArraySpec("text", ("cache",)),
    "client_ids": ArraySpec("text", ("client",)),
    "object_ids": ArraySpec("text", ("object",)),
    "retired_ids": ArraySpec("text", ("retired object",)),
}
_REQUIRED = ("capacity", "access_cost", "size", "demand", "demand_client", "demand_object")
_PLACEMENT_COSTS = ("placement_cost", "placement_cost_cache", "placement_cost_object")
_LINKS = ("link_max_load", "link_routes")


def check_headers(headers: Mapping[str, Header]) -> None:
    """Raise `InvalidInputError` if an array is missing or empty, or has the wrong type or shape."""
    required = _REQUIRED + (_PLACEMENT_COSTS if headers.keys() & _PLACEMENT_COSTS else ())
    required += _LINKS if headers.keys() & {*_LINKS, "link_ids"} else ()
    raise_if_any(Fault(name, "is required") for name in required if name not in headers)
    raise_if_any(_wrong_types(headers))
    raise_if_any(_wrong_shapes(headers))
    raise_if_any(
        Fault(name, "must not be empty") for name in ("capacity", "access_cost") if 0 in headers[name].shape
    )


def check_arrays_fit(headers: Mapping[str, Header], *, to_solve: bool = False, other_bytes: int = 0) -> None:
    """Raise `TooLargeError` if the instance with these checked headers cannot fit in memory."""
    clients, caches = headers["access_cost"].shape
    [objects], [pairs] = headers["size"].shape, headers["demand"].shape
    check_tables_fit(
        caches, clients, objects, to_solve=to_solve, other_bytes=other_bytes + BYTES_PER_PAIR * pairs
    )


def _wrong_types(headers: Mapping[str, Header]) -> Iterator[Fault]:
    for name, (shape, dtype) in headers.items():
        holds = ARRAY_SPECS[name].holds
        # NumPy makes floats of an empty list.
        if dtype.kind not in _KINDS[holds] and not (0 in shape and dtype.kind in _KINDS["numbers"]):
            yield Fault(name, f"has the dtype {dtype.name}, but must hold {holds}")


def _wrong_shapes(headers: Mapping[str, Header]) -> Iterator[Fault]:
    lengths: dict[str, tuple[int, str]] = {}
    for name in filter(headers.__contains__, ARRAY_SPECS):
        spec = ARRAY_SPECS[name]
        shape = headers[name].shape
        if spec.row:
            if shape[1:] != (len(spec.axes),) and shape != (0,):
                row = f"a row ({', '.join(spec.axes)}) for each {spec.row}"
                yield Fault(name, f"has the shape {shape}, but must have {row}")
        elif len(shape) == len(spec.axes):
            for axis, length in zip(spec.axes, shape, strict=True):
                expected, source = lengths.setdefault(axis, (length, name))
                if length != expected:
                    yield Fault(name, f"has the shape {shape}, but {source} gives {counted(expected, axis)}")
        elif shape or not spec.broadcasts:
            each = " and ".join(spec.axes)
            yield Fault(name, f"has the shape {shape}, but must have one entry for each {each}")
