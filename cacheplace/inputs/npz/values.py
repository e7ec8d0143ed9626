"""Checks the values in an instance's arrays."""

import sys
from collections.abc import Iterator, Mapping

import numpy as np

from cacheplace.errors import MAX_FAULTS, Fault
from cacheplace.inputs.npz.headers import ARRAY_SPECS, PLACEMENTS
from cacheplace.inputs.npz.instance import Array
from cacheplace.schema import MAX_COPIES, MAX_NUMBER
from cacheplace.wording import counted, place

_MAY_BE_INFINITE = {"access_cost", "origin_cost", "fill_budget", "max_load"}
# In a comparison, NumPy would convert a Python number to the array's type, where it could overflow.
_MAX_NUMBER = np.float64(MAX_NUMBER)
_MAX_COPIES = np.float64(MAX_COPIES)


def bad_values(arrays: Mapping[str, Array]) -> Iterator[Fault]:
    """Yield faults for indices that are out of range, and for numbers and ids that are not allowed."""
    caches, clients, objects = (len(arrays[name]) for name in ("capacity", "access_cost", "size"))
    indices = {
        "demand_client": ("client", clients),
        "demand_object": ("object", objects),
        "placement_cost_cache": ("cache", caches),
        "placement_cost_object": ("object", objects),
    }
    for name, array in arrays.items():
        if not array.size:
            continue
        if name in indices:
            yield from _bad_indices(name, array, *indices[name])
        elif name in PLACEMENTS:
            retired = len(arrays.get("retired_ids", ())) if name == "current" else 0
            yield from _bad_indices(name, array[:, 0], "cache", caches, 0)
            yield from _bad_indices(name, array[:, 1], "object", objects + retired, 1)
        elif name == "link_routes":
            counts = {"link": len(arrays["link_max_load"]), "client": clients, "cache": caches}
            for column, (noun, count) in enumerate(counts.items()):
                yield from _bad_indices(name, array[:, column], noun, count, column)
        elif ARRAY_SPECS[name].holds == "text":
            yield from _bad_ids(name, array)
        else:
            yield from _bad_numbers(name, array)


def _bad_indices(name: str, array: Array, noun: str, count: int, *column: int) -> Iterator[Fault]:
    if array.min() < 0 or int(array.max()) >= count:
        there = f"there {'is' if count == 1 else 'are'} {counted(count, noun)}, numbered from 0"
        for at in _first_true((array < 0) | (array >= np.int64(count))):
            yield Fault(place(name, *at, *column), f"is {array[at]}, but {there}")


def _bad_numbers(name: str, array: Array) -> Iterator[Fault]:
    largest = _MAX_COPIES if name == "min_copies" else _MAX_NUMBER
    if array.min() > 0 and array.max() <= largest:
        return
    valid = ((array > 0) if name == "size" else (array >= 0)) & (array <= largest)
    if name in _MAY_BE_INFINITE:
        valid |= array == np.inf
    for at in _first_true(~valid):
        value = float(array[at])
        if not np.isfinite(array[at]) and not value < 0:
            rule = "a number or inf" if name in _MAY_BE_INFINITE else "a finite number"
        elif value > 0:
            rule = f"at most {largest:g}"
        else:
            rule = "above 0" if name == "size" else "at least 0"
        yield Fault(place(name, *at), f"is {value:g}, but must be {rule}")


def _bad_ids(name: str, ids: Array) -> Iterator[Fault]:
    for at in _first_true(ids == ""):
        yield Fault(place(name, *at), "must not be empty")
    if ids.itemsize:
        code_point = np.dtype(np.uint32).newbyteorder(ids.dtype.byteorder)
        code_points = np.ascontiguousarray(ids).view(code_point).reshape(len(ids), -1)
        surrogate = (code_points >= 0xD800) & (code_points <= 0xDFFF)
        for at in _first_true((surrogate | (code_points > sys.maxunicode)).any(axis=1)):
            yield Fault(place(name, *at), "is not valid Unicode")


def _first_true(wrong: Array | np.bool_) -> Iterator[tuple[int, ...]]:
    """Yield the indices of the first few true entries. A list of them all could take gigabytes."""
    flat = np.ravel(wrong)
    start = 0
    for _ in range(MAX_FAULTS):
        if not flat[start:].any():
            return
        start += int(flat[start:].argmax()) + 1
        yield tuple(map(int, np.unravel_index(start - 1, np.shape(wrong))))
