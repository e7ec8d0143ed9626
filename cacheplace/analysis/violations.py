"""The rules that a placement breaks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cacheplace.analysis.layout import Layout
from cacheplace.arrays import Bits, Floats
from cacheplace.model.placement import copy_counts, list_copies
from cacheplace.model.problem import usable
from cacheplace.reports.documents import Rule, Violation
from cacheplace.schema import Placement
from cacheplace.wording import counted, figure, quoted


class Breaches(NamedTuple):
    """How often one rule is broken. The violations are put into words only as they are read."""

    times: int
    violations: Iterator[Violation]


def broken_rules(layout: Layout, unknown: Placement) -> dict[Rule, Breaches]:
    data, copies = layout.data, layout.copies
    rules: dict[Rule, Breaches] = {
        "capacity": _beyond(layout, "capacity", "holds", layout.stored, data.capacity),
        "fill_budget": _beyond(layout, "fill_budget", "fetches", layout.fetched, data.fill_budget),
        "pinned": _misplaced(layout, "pinned", "lacks", data.pinned & ~copies),
        "forbidden": _misplaced(layout, "forbidden", "holds", data.forbidden & copies),
        "min_copies": _too_few_copies(layout),
        "unserved": _unserved(layout),
        "unknown_object": _unknown_objects(unknown),
    }
    return {rule: breaches for rule, breaches in rules.items() if breaches.times}


def _beyond(layout: Layout, rule: Rule, verb: str, amounts: Floats, limits: Floats) -> Breaches:
    caches, names = np.flatnonzero(amounts > usable(layout.data, limits)), layout.problem.cache_ids
    violations = (
        Violation(
            rule=rule,
            detail=f"cache {quoted(names[cache])} {verb} {figure(amounts[cache])}, "
            f"but its {rule} is {figure(limits[cache])}",
            cache=names[cache],
            amount=amounts[cache],
            limit=limits[cache],
        )
        for cache in caches
    )
    return Breaches(len(caches), violations)


def _misplaced(layout: Layout, rule: Rule, verb: str, copies: Bits) -> Breaches:
    caches, objects = list_copies(copies)
    cache_ids, object_ids = layout.problem.cache_ids, layout.problem.object_ids
    violations = (
        Violation(
            rule=rule,
            detail=f"cache {quoted(cache_ids[cache])} {verb} object {quoted(object_ids[obj])}, "
            f"which is {rule} there",
            cache=cache_ids[cache],
            object=object_ids[obj],
        )
        for cache, obj in zip(caches, objects, strict=True)
    )
    return Breaches(len(caches), violations)


def _too_few_copies(layout: Layout) -> Breaches:
    counts, least, names = copy_counts(layout.copies), layout.data.min_copies, layout.problem.object_ids
    objects = np.flatnonzero(counts < least)
    violations = (
        Violation(
            rule="min_copies",
            detail=f"object {quoted(names[obj])} is in {counted(counts[obj], 'cache')}, "
            f"but its min_copies is {least[obj]:,}",
            object=names[obj],
            amount=float(counts[obj]),
            limit=float(least[obj]),
        )
        for obj in objects
    )
    return Breaches(len(objects), violations)


def _unserved(layout: Layout) -> Breaches:
    """The most requests first."""
    data, problem = layout.data, layout.problem
    pairs = np.flatnonzero(np.isinf(layout.routes.cost))

    def violations() -> Iterator[Violation]:
        for pair in pairs[np.argsort(-data.rate[pairs], kind="stable")]:
            client = problem.client_ids[data.client[pair]]
            name = problem.object_ids[np.searchsorted(data.demand_indptr, pair, side="right") - 1]
            detail = (
                f"client {quoted(client)} has a demand of {figure(data.rate[pair])} for object "
                f"{quoted(name)}, but reaches no cache that holds it, and has no origin"
            )
            yield Violation(
                rule="unserved", detail=detail, client=client, object=name, amount=data.rate[pair]
            )

    return Breaches(len(pairs), violations())


def _unknown_objects(unknown: Placement) -> Breaches:
    violations = (
        Violation(
            rule="unknown_object",
            detail=f"cache {quoted(cache)} holds object {quoted(name)}, which is not in the instance, "
            "and is left out of the figures",
            cache=cache,
            object=name,
        )
        for cache, names in unknown.items()
        for name in names
    )
    return Breaches(sum(map(len, unknown.values())), violations)
