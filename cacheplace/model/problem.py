"""An instance as read-only arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cacheplace.arrays import Bits, Floats, Indices, Ints, are_whole
from cacheplace.model.placement import list_copies
from cacheplace.model.resource_layout import ResourceLayout, lay_out_resources
from cacheplace.model.tolerances import SIZE_ALLOWANCE
from cacheplace.schema import Placement


class ProblemData(NamedTuple):
    """The numbers of an instance, in the form that kernels take. An absent limit or route is infinite."""

    # By cache.
    capacity: Floats
    fill_budget: Floats
    storage_cost: Floats
    fill_cost: Floats
    max_load: Floats
    # By link, and a row (link, client, cache) for each route that takes a link.
    link_max_load: Floats
    link_routes: Ints
    # By client: the access costs c (client × cache), and the cost of going to the origin.
    access: Floats
    origin: Floats
    # By object. A request sends `request_size`, which is the size except in a weighted sample of objects.
    size: Floats
    request_size: Floats
    min_copies: Ints
    current: Bits
    pinned: Bits
    forbidden: Bits
    start: Bits
    # Demand w, in compressed sparse rows (CSR) by object. The pairs of object ℓ are demand_indptr[ℓ] up to
    # demand_indptr[ℓ + 1], and each has a client and a rate above 0.
    demand_indptr: Ints
    client: Indices
    rate: Floats
    # The placement costs that are above 0, also in CSR by object.
    placement_cost_indptr: Ints
    placement_cost_cache: Indices
    placement_cost: Floats
    layout: ResourceLayout


# The fields that do not depend on the objects.
NETWORK_FIELDS = (
    *("capacity", "fill_budget", "storage_cost", "fill_cost", "access", "origin"),
    *("max_load", "link_max_load", "link_routes", "layout"),
)


def new_problem_data(**arrays: Any) -> ProblemData:
    """Return the data with these arrays, and what follows from them. Load limits may be left out."""
    fields = _no_load_limits(len(arrays["capacity"])) | arrays
    load_limits = int(np.isfinite(fields["max_load"]).sum()) + len(fields["link_max_load"])
    layout = lay_out_resources(fields["fill_budget"], load_limits)
    return frozen(ProblemData(**fields, request_size=fields["size"], layout=layout))


def without_load_limits(data: ProblemData) -> ProblemData:
    """Return the same problem with caches and links that are infinitely fast."""
    layout = lay_out_resources(data.fill_budget, 0)
    return frozen(data._replace(**_no_load_limits(layout.caches), layout=layout))


def _no_load_limits(caches: int) -> dict[str, Any]:
    return {
        "max_load": np.full(caches, np.inf),
        "link_max_load": np.zeros(0),
        "link_routes": np.zeros((0, 3), np.int64),
    }


def frozen(data: ProblemData) -> ProblemData:
    """Return the data with read-only arrays. numba would compile every kernel again for a writable one."""
    return ProblemData._make(_read_only(part) if isinstance(part, np.ndarray) else part for part in data)


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def usable(data: ProblemData, limit: Floats) -> Floats:
    """Return the most that sizes may add up to within this limit. Whole sizes add up without rounding."""
    return np.floor(limit) if are_whole(data.size) else limit * (1 + SIZE_ALLOWANCE)


def nearest_costs(data: ProblemData) -> Floats:
    """Return each client's cost at its cheapest source, which is the least that a request can cost."""
    nearest: Floats = np.minimum(data.access.min(axis=1), data.origin)
    return nearest


def pair_objects(data: ProblemData) -> Ints:
    """Return the object of each demand pair."""
    return np.repeat(np.arange(len(data.size)), np.diff(data.demand_indptr))


def cost_of_every_copy(data: ProblemData) -> float:
    """Return what it would cost to fetch and store every object in every cache."""
    return float(data.size.sum() * (data.storage_cost + data.fill_cost).sum() + data.placement_cost.sum())


def concatenated_ranges(starts: Ints, ends: Ints) -> Ints:
    """Return the numbers from each start up to its end, one range after another."""
    lengths = ends - starts
    ranges: Ints = np.repeat(ends - lengths.cumsum(), lengths)
    ranges += np.arange(len(ranges))
    return ranges


def row_entries(indptr: Ints, rows: slice) -> slice:
    """Return the positions of these consecutive rows' entries in a CSR table."""
    return slice(int(indptr[rows.start]), int(indptr[rows.stop]))


def select_rows(indptr: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """Return the positions of these rows' entries in a CSR table, and the row pointers of that selection."""
    starts, ends = indptr[rows], indptr[rows + 1]
    return concatenated_ranges(starts, ends), np.r_[0, (ends - starts).cumsum()]


def select_objects(data: ProblemData, objects: Ints | slice) -> ProblemData:
    """Return the same network with only these objects. For a slice, only the row pointers are copied."""
    pairs, demand_indptr = _select_or_slice_rows(data.demand_indptr, objects)
    costs, placement_cost_indptr = _select_or_slice_rows(data.placement_cost_indptr, objects)
    # Every field is named, so that the type checker asks for a new one here.
    selection = ProblemData(
        capacity=data.capacity,
        fill_budget=data.fill_budget,
        storage_cost=data.storage_cost,
        fill_cost=data.fill_cost,
        max_load=data.max_load,
        link_max_load=data.link_max_load,
        link_routes=data.link_routes,
        access=data.access,
        origin=data.origin,
        size=data.size[objects],
        request_size=data.request_size[objects],
        min_copies=data.min_copies[objects],
        current=data.current[objects],
        pinned=data.pinned[objects],
        forbidden=data.forbidden[objects],
        start=data.start[objects],
        demand_indptr=demand_indptr,
        client=data.client[pairs],
        rate=data.rate[pairs],
        placement_cost_indptr=placement_cost_indptr,
        placement_cost_cache=data.placement_cost_cache[costs],
        placement_cost=data.placement_cost[costs],
        layout=data.layout,
    )
    return frozen(selection)


def _select_or_slice_rows(indptr: Ints, rows: Ints | slice) -> tuple[Ints | slice, Ints]:
    if isinstance(rows, slice):
        return row_entries(indptr, rows), indptr[rows.start : rows.stop + 1] - indptr[rows.start]
    return select_rows(indptr, rows)


def join_objects(parts: Sequence[ProblemData]) -> ProblemData:
    """Return the network of these parts, with the objects of one part after those of another."""

    def join(name: str) -> NDArray[Any]:
        arrays = [getattr(part, name) for part in parts]
        return join_indptrs(arrays) if name.endswith("indptr") else np.concatenate(arrays)

    joined: dict[str, Any] = {name: join(name) for name in ProblemData._fields if name not in NETWORK_FIELDS}
    return frozen(parts[0]._replace(**joined))


def join_indptrs(indptrs: Sequence[Ints]) -> Ints:
    """Return the row pointers of these CSR tables, one after another."""
    return np.concatenate([[0], *map(np.diff, indptrs)]).cumsum()


def requests_by_object(data: ProblemData) -> Floats:
    """Return the sum of each object's rates."""
    requests = np.zeros(len(data.size))
    is_requested = np.diff(data.demand_indptr) > 0
    requests[is_requested] = np.add.reduceat(data.rate, data.demand_indptr[:-1][is_requested])
    return requests


def traffic_by_object(data: ProblemData) -> Floats:
    """Return each object's requests × size."""
    return requests_by_object(data) * data.request_size


@dataclass(frozen=True)
class Problem:
    """A checked instance: its numbers, and the ids that they stand for."""

    cache_ids: list[str]
    client_ids: list[str]
    object_ids: list[str]
    data: ProblemData
    # The copies in `current` whose objects have left the catalogue.
    retired: Placement
    link_ids: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        object.__setattr__(self, "data", frozen(self.data))

    def name_placement(self, placement: Bits) -> Placement:
        """Return the placement as the ids of the objects in each cache."""
        caches, objects = list_copies(placement)
        names = np.array(self.object_ids, dtype=object)[objects[np.argsort(caches, kind="stable")]]
        ends = np.bincount(caches, minlength=len(self.cache_ids)).cumsum()
        return {
            cache: part.tolist()
            for cache, part in zip(self.cache_ids, np.split(names, ends[:-1]), strict=True)
        }
