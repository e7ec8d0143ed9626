"""Converts an `ArrayInstance` to a `Problem`, without making a Python object for each demand pair."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain

import numpy as np

from cacheplace.arrays import Bits, Floats, Indices, Ints
from cacheplace.errors import Fault, InvalidInputError, raise_if_any
from cacheplace.inputs.npz.instance import Array, ArrayInstance, given_arrays
from cacheplace.inputs.npz.values import bad_values
from cacheplace.inputs.placements import read_contents
from cacheplace.inputs.tables import Axis
from cacheplace.model.placement import no_copies
from cacheplace.model.problem import Problem, new_problem_data
from cacheplace.schema import Placement
from cacheplace.wording import place, quoted

_EMPTY = np.zeros(0, np.int64)


def problem_from_arrays(instance: ArrayInstance, start: Placement | None) -> Problem:
    """Check the values and the ids of the arrays, and convert them to the types that the solvers take."""
    arrays = given_arrays(instance)
    caches, clients, objects, retired, links = _checked_axes(arrays)

    def column(name: str, axis: Axis, default: float) -> Floats:
        return np.full(len(axis), arrays.get(name, default), np.float64)

    def copies(name: str) -> Bits:
        pairs = _pairs(arrays, name)
        return _as_bits(pairs[pairs[:, 1] < len(objects)], caches, objects)

    demand_indptr, client, rate = _by_object(arrays, "demand", clients, objects)
    placement_cost_indptr, placement_cost_cache, placement_cost = _by_object(
        arrays, "placement_cost", caches, objects
    )
    current = copies("current")
    data = new_problem_data(
        capacity=column("capacity", caches, 0),
        fill_budget=column("fill_budget", caches, np.inf),
        storage_cost=column("storage_cost", caches, 0),
        fill_cost=column("fill_cost", caches, 0),
        max_load=column("max_load", caches, np.inf),
        link_max_load=column("link_max_load", links, 0),
        link_routes=np.unique(arrays.get("link_routes", _EMPTY).astype(np.int64).reshape(-1, 3), axis=0),
        access=instance.access_cost.astype(np.float64),
        origin=column("origin_cost", clients, np.inf),
        size=column("size", objects, 1),
        min_copies=column("min_copies", objects, 0).astype(np.int64),
        current=current,
        pinned=copies("pinned"),
        forbidden=copies("forbidden"),
        start=current if start is None else read_contents("start", start, caches, objects).copies,
        demand_indptr=demand_indptr,
        client=client,
        rate=rate,
        placement_cost_indptr=placement_cost_indptr,
        placement_cost_cache=placement_cost_cache,
        placement_cost=placement_cost,
    )
    retired_copies = _retired_copies(_pairs(arrays, "current"), caches, objects, retired)
    return Problem(caches.ids, clients.ids, objects.ids, data, retired_copies, links.ids)


def with_current(instance: ArrayInstance, current: Placement) -> ArrayInstance:
    """Return the instance with this placement, which is by id, in place of its own `current`."""
    caches, _, objects, *_ = _checked_axes(given_arrays(instance))
    raise_if_any(caches.unknown(current, "current"))
    names = list(chain.from_iterable(current.values()))
    every = Axis("object", dict.fromkeys(chain(objects.ids, names)))
    holders = np.repeat(caches.positions(current), [len(held) for held in current.values()] or 0)
    pairs = np.column_stack([holders, every.positions(names)])
    return replace(instance, current=pairs, retired_ids=np.array(every.ids[len(objects) :], str))


def _checked_axes(arrays: Mapping[str, Array]) -> tuple[Axis, Axis, Axis, Axis, Axis]:
    """Check every value and id, and return the caches, clients, objects, retired objects and links."""
    raise_if_any(bad_values(arrays))

    def axis(noun: str, along: str) -> Axis:
        ids = arrays.get(f"{noun}_ids")
        return Axis(noun, map(str, range(len(arrays.get(along, ())))) if ids is None else ids.tolist())

    caches, clients = axis("cache", "capacity"), axis("client", "access_cost")
    objects, retired = axis("object", "size"), axis("retired", "retired_ids")
    axes = caches, clients, objects, retired, axis("link", "link_max_load")
    raise_if_any(chain(*map(_repeated_ids, axes), _still_listed(retired, objects)))
    return axes


def _repeated_ids(axis: Axis) -> Iterator[Fault]:
    field = f"{axis.noun}_ids"
    for at, first in axis.repeated():
        yield Fault(place(field, at), f"repeats {quoted(axis.ids[at])}, which is {place(field, first)}")


def _still_listed(retired: Axis, objects: Axis) -> Iterator[Fault]:
    for at in np.flatnonzero(objects.positions(retired.ids) >= 0).tolist():
        yield Fault(place("retired_ids", at), f"is {quoted(retired.ids[at])}, which is still an object")


def _by_object(
    arrays: Mapping[str, Array], field: str, rows: Axis, objects: Axis
) -> tuple[Ints, Indices, Floats]:
    """Return the cells above 0 in CSR form by object, as (index pointers, rows, values).

    SciPy's counting sort puts them in order. A pair that is given twice raises `InvalidInputError`.
    """
    from scipy.sparse import coo_array  # SciPy is slow to load, and JSON input does not need it.

    row, obj, value = (
        arrays.get(name, _EMPTY) for name in (f"{field}_{rows.noun}", f"{field}_object", field)
    )

    def table(cells: Array) -> coo_array:
        places = row.astype(np.int32, copy=False), obj.astype(np.int32, copy=False)
        return coo_array((cells, places), shape=(len(rows), len(objects))).tocsc()

    cells = table(
        value.astype(np.float32 if np.can_cast(value.dtype, np.float32) else np.float64, copy=False)
    )
    if cells.nnz < len(value):  # SciPy has added up the cells of a repeated pair.
        cells = table(np.ones(len(value), np.float32))
        cell = cells.data.argmax()
        twice = cells.indices[cell], np.searchsorted(cells.indptr, cell, side="right") - 1
        first, second = np.flatnonzero((row == twice[0]) & (obj == twice[1]))[:2].tolist()
        cause = f"repeats {rows.noun} {twice[0]} and object {twice[1]}, the pair of {place(field, first)}"
        raise InvalidInputError([Fault(place(field, second), cause)])
    cells.eliminate_zeros()
    indices = cells.indices.astype(np.int32, copy=False).view(np.uint32)
    return cells.indptr.astype(np.int64), indices, cells.data.astype(np.float64, copy=False)


def _pairs(arrays: Mapping[str, Array], field: str) -> Ints:
    """Return a placement's array as rows of (cache, object), with no rows if it is left out."""
    return arrays.get(field, _EMPTY).astype(np.int64, copy=False).reshape(-1, 2)


def _as_bits(pairs: Ints, caches: Axis, objects: Axis) -> Bits:
    bits = no_copies(len(objects), len(caches))
    cache, obj = pairs.T
    np.bitwise_or.at(bits, (obj, cache >> 6), 1 << (cache & 63))
    return bits


def _retired_copies(current: Ints, caches: Axis, objects: Axis, retired: Axis) -> Placement:
    """Return, by cache, the ids of the objects in `current` that have left the catalogue."""
    retired_copies: Placement = {}
    for cache, obj in dict.fromkeys(map(tuple, current[current[:, 1] >= len(objects)].tolist())):
        retired_copies.setdefault(caches.ids[cache], []).append(retired.ids[obj - len(objects)])
    return retired_copies
