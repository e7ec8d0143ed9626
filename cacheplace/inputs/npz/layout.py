"""The shape and type of each array of an instance. These checks need none of its data."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from cacheplace.errors import Fault, refuse
from cacheplace.wording import counted


class Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


class Form(NamedTuple):
    """What an array holds, what each of its axes counts, and whether one number may stand for them all."""

    holds: str
    axes: tuple[str, ...]
    broadcasts: bool = False


_KINDS = {"numbers": "iuf", "whole numbers": "iu", "text": "U"}
_COPIES = Form("whole numbers", ("copy", "side"))
PLACEMENTS = ("current", "pinned", "forbidden")
# The first array along an axis sets its length.
FORMS = {
    "capacity": Form("numbers", ("cache",)),
    "access_cost": Form("numbers", ("client", "cache")),
    "size": Form("numbers", ("object",)),
    "demand": Form("numbers", ("demand pair",)),
    "demand_client": Form("whole numbers", ("demand pair",)),
    "demand_object": Form("whole numbers", ("demand pair",)),
    "origin_cost": Form("numbers", ("client",), broadcasts=True),
    "storage_cost": Form("numbers", ("cache",), broadcasts=True),
    "fill_cost": Form("numbers", ("cache",), broadcasts=True),
    "fill_budget": Form("numbers", ("cache",), broadcasts=True),
    "min_copies": Form("whole numbers", ("object",), broadcasts=True),
    "placement_cost": Form("numbers", ("placement cost",)),
    "placement_cost_cache": Form("whole numbers", ("placement cost",)),
    "placement_cost_object": Form("whole numbers", ("placement cost",)),
    **dict.fromkeys(PLACEMENTS, _COPIES),
    "cache_ids": Form("text", ("cache",)),
    "client_ids": Form("text", ("client",)),
    "object_ids": Form("text", ("object",)),
    "retired_ids": Form("text", ("retired object",)),
}
_REQUIRED = ("capacity", "access_cost", "size", "demand", "demand_client", "demand_object")
_TOGETHER = ("placement_cost", "placement_cost_cache", "placement_cost_object")


def check_layout(headers: Mapping[str, Header]) -> None:
    required = _REQUIRED + (_TOGETHER if headers.keys() & _TOGETHER else ())
    refuse(Fault(name, "is required") for name in required if name not in headers)
    refuse(_wrong_types(headers))
    refuse(_wrong_shapes(headers))
    refuse(
        Fault(name, "must not be empty") for name in ("capacity", "access_cost") if 0 in headers[name].shape
    )


def _wrong_types(headers: Mapping[str, Header]) -> Iterator[Fault]:
    for name, (shape, dtype) in headers.items():
        holds = FORMS[name].holds
        # NumPy makes floats of an empty list.
        if dtype.kind not in _KINDS[holds] and not (0 in shape and dtype.kind in _KINDS["numbers"]):
            yield Fault(name, f"has the dtype {dtype.name}, but must hold {holds}")


def _wrong_shapes(headers: Mapping[str, Header]) -> Iterator[Fault]:
    lengths: dict[str, tuple[int, str]] = {}
    for name in filter(headers.__contains__, FORMS):
        form, shape = FORMS[name], headers[name].shape
        if form is _COPIES:
            if shape[1:] != (2,) and shape != (0,):
                yield Fault(name, f"has the shape {shape}, but must have a row (cache, object) for each copy")
        elif len(shape) == len(form.axes):
            for axis, length in zip(form.axes, shape, strict=True):
                expected, source = lengths.setdefault(axis, (length, name))
                if length != expected:
                    yield Fault(name, f"has the shape {shape}, but {source} gives {counted(expected, axis)}")
        elif shape or not form.broadcasts:
            each = " and ".join(form.axes)
            yield Fault(name, f"has the shape {shape}, but must have one entry for each {each}")
