"""Converts an instance to a checked `Problem`."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.errors import Fault, InvalidInputError, raise_if_any
from cacheplace.inputs.feasibility import infeasibility_faults
from cacheplace.inputs.magnitudes import out_of_range
from cacheplace.inputs.memory import check_links_fit, check_tables_fit
from cacheplace.inputs.npz.building import problem_from_arrays
from cacheplace.inputs.npz.headers import check_arrays_fit
from cacheplace.inputs.npz.instance import ArrayInstance, headers_of
from cacheplace.inputs.placements import read_contents, read_placement
from cacheplace.inputs.reading import is_unicode
from cacheplace.inputs.tables import Axis, FlatTable, by_column, fill_matrix, flatten
from cacheplace.model.problem import Problem, new_problem_data
from cacheplace.schema import Instance, Link, Placement
from cacheplace.wording import place, quoted


def build_problem(
    instance: Instance | ArrayInstance, start: Placement | None = None, *, to_solve: bool = False
) -> Problem:
    """Check what the schema cannot, and return the instance as arrays. Raises `InvalidInputError`.

    With `to_solve`, the memory must also have room for the solver's tables.
    """
    problem = read_problem(instance, start, to_solve=to_solve)
    raise_if_any(infeasibility_faults(problem))
    return problem


def read_problem(
    instance: Instance | ArrayInstance, start: Placement | None = None, *, to_solve: bool = False
) -> Problem:
    """Do as `build_problem` does, but do not ask whether there can be a feasible placement."""
    if isinstance(instance, Instance):
        problem = _problem_from_document(instance, start, to_solve)
    else:
        check_arrays_fit(headers_of(instance), to_solve=to_solve)
        problem = problem_from_arrays(instance, start)
    if to_solve and problem.link_ids:
        check_links_fit(len(problem.link_ids))
    raise_if_any(out_of_range(problem))
    return problem


def _problem_from_document(instance: Instance, start: Placement | None, to_solve: bool) -> Problem:
    """Check the document's ids and the shapes of its tables, and convert it to arrays."""
    caches = Axis("cache", (cache.id for cache in instance.caches))
    clients = Axis("client", [client.id for client in instance.clients] if instance.clients else caches.ids)
    demand = flatten(instance.demand)
    objects = Axis("object", _object_ids(instance, demand))
    raise_if_any(chain(caches.repeats(), clients.repeats() if instance.clients else (), objects.repeats()))
    check_tables_fit(len(caches), len(clients), len(objects), to_solve=to_solve)

    access = _access_costs(instance, clients, caches)
    demand_indptr, client, rate = by_column("demand", demand, clients, objects)
    del demand
    placement_cost_indptr, placement_cost_cache, placement_cost = by_column(
        "placement_cost", flatten(instance.placement_cost or {}), caches, objects
    )
    origin = np.inf if instance.origin_cost is None else instance.origin_cost
    current, retired = read_contents("current", instance.current, caches, objects)
    links = Axis("link", (link.id for link in instance.links or ()))
    raise_if_any(links.repeats())
    data = new_problem_data(
        capacity=_column(instance.caches, "capacity", caches, 0),
        fill_budget=_column(instance.caches, "fill_budget", caches, np.inf),
        storage_cost=_column(instance.caches, "storage_cost", caches, 0),
        fill_cost=_column(instance.caches, "fill_cost", caches, 0),
        max_load=_column(instance.caches, "max_load", caches, np.inf),
        link_max_load=_column(instance.links, "max_load", links, 0),
        link_routes=_link_routes(instance.links or [], clients, caches),
        access=access,
        origin=_column(instance.clients, "origin_cost", clients, origin),
        size=_column(instance.objects, "size", objects, 1),
        min_copies=_column(instance.objects, "min_copies", objects, 0).astype(np.int64),
        current=current,
        pinned=read_placement("pinned", instance.pinned, caches, objects),
        forbidden=read_placement("forbidden", instance.forbidden, caches, objects),
        start=current if start is None else read_contents("start", start, caches, objects).copies,
        demand_indptr=demand_indptr,
        client=client,
        rate=rate,
        placement_cost_indptr=placement_cost_indptr,
        placement_cost_cache=placement_cost_cache,
        placement_cost=placement_cost,
    )
    return Problem(caches.ids, clients.ids, objects.ids, data, retired, links.ids)


def _link_routes(links: list[Link], clients: Axis, caches: Axis) -> Ints:
    """Return a row (link, client, cache) for each route of each link. One that is named twice counts once."""
    rows = [np.empty((0, 3), np.int64)]
    for at, link in enumerate(links):
        raise_if_any(clients.unknown(link.routes, place("links", at, "routes")))
        for client, names in link.routes.items():
            raise_if_any(caches.unknown(names, place("links", at, "routes", client)))
            rows.append(
                np.column_stack(np.broadcast_arrays(at, clients.position[client], caches.positions(names)))
            )
    return np.unique(np.concatenate(rows), axis=0)


def _object_ids(instance: Instance, demand: FlatTable) -> list[str]:
    """Return the ids in `objects` or, if that is left out, those that `demand` names."""
    if instance.objects is not None:
        return [item.id for item in instance.objects]
    if demand.keys:
        raise_if_any(_unusable_ids(demand.keys.columns))
        return demand.keys.columns
    if len(demand.values):
        raise InvalidInputError([Fault("objects", "is required when demand is a matrix")])
    return []


def _unusable_ids(ids: Iterable[str]) -> Iterator[Fault]:
    for name in ids:
        if not name:
            yield Fault("demand", "names an object with an empty id")
        elif not is_unicode(name):
            yield Fault("demand", f"names an object whose id is not valid Unicode, {quoted(name)}")


def _access_costs(instance: Instance, clients: Axis, caches: Axis) -> Floats:
    """Return the client × cache costs. A cell that is left out is infinite, or 0 for a cache's own client."""
    access = np.full((len(clients), len(caches)), np.inf)
    if not instance.clients:
        np.fill_diagonal(access, 0)
    fill_matrix(access, "access_cost", flatten(instance.access_cost), clients, caches)
    return access


def _column(items: Iterable[object] | None, field: str, axis: Axis, default: float) -> Floats:
    """Return one field of every item, with the default where the field or the whole list is left out."""
    if not items:
        return np.full(len(axis), default, np.float64)
    values = np.array([getattr(item, field) for item in items], np.float64)
    return np.where(np.isnan(values), default, values)
