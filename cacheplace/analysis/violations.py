"""The rules that a placement breaks.

`model.objective` has the solvers' own test of feasibility. A new rule must be added to both.
"""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from cacheplace.analysis.limits import list_limit_uses
from cacheplace.analysis.measurements import MeasuredPlacement
from cacheplace.arrays import Bits, Floats
from cacheplace.model.placement import copy_counts, list_copies
from cacheplace.model.problem import usable
from cacheplace.reports.documents import Rule, Violation
from cacheplace.schema import Placement
from cacheplace.wording import counted, figure, quoted


class RuleViolations(NamedTuple):
    """How often one rule is broken, and the violations, whose messages are made only as they are read."""

    times: int
    violations: Iterator[Violation]


def broken_rules(measured: MeasuredPlacement, unknown: Placement) -> dict[Rule, RuleViolations]:
    """Return the violations of each broken rule. `unknown` holds the objects that the instance lacks."""
    data = measured.data
    copies = measured.copies
    rules: dict[Rule, RuleViolations] = {
        "capacity": _over_limit(measured, "capacity", "holds", measured.stored, data.capacity),
        "fill_budget": _over_limit(measured, "fill_budget", "fetches", measured.fetched, data.fill_budget),
        "pinned": _misplaced(measured, "pinned", "lacks", data.pinned & ~copies),
        "forbidden": _misplaced(measured, "forbidden", "holds", data.forbidden & copies),
        "min_copies": _too_few_copies(measured),
        "unserved": _unserved(measured),
        "max_load": _blocking_limits(measured),
        "unknown_object": _unknown_objects(unknown),
    }
    return {rule: found for rule, found in rules.items() if found.times}


def _over_limit(
    measured: MeasuredPlacement, rule: Rule, verb: str, amounts: Floats, limits: Floats
) -> RuleViolations:
    """Return a violation for each cache whose amount is over its limit."""
    caches = np.flatnonzero(amounts > usable(measured.data, limits))
    names = measured.problem.cache_ids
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
    return RuleViolations(len(caches), violations)


def _misplaced(measured: MeasuredPlacement, rule: Rule, verb: str, copies: Bits) -> RuleViolations:
    """Return a violation for each of these copies, which break a pin or a ban."""
    caches, objects = list_copies(copies)
    cache_ids, object_ids = measured.problem.cache_ids, measured.problem.object_ids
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
    return RuleViolations(len(caches), violations)


def _too_few_copies(measured: MeasuredPlacement) -> RuleViolations:
    counts = copy_counts(measured.copies)
    required = measured.data.min_copies
    names = measured.problem.object_ids
    objects = np.flatnonzero(counts < required)
    violations = (
        Violation(
            rule="min_copies",
            detail=f"object {quoted(names[obj])} is in {counted(counts[obj], 'cache')}, "
            f"but its min_copies is {required[obj]:,}",
            object=names[obj],
            amount=float(counts[obj]),
            limit=float(required[obj]),
        )
        for obj in objects
    )
    return RuleViolations(len(objects), violations)


def _unserved(measured: MeasuredPlacement) -> RuleViolations:
    """Return a violation for each demand pair with no source, the one with the most requests first."""
    data = measured.data
    problem = measured.problem
    pairs = np.flatnonzero(np.isinf(measured.cheapest.cost))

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

    return RuleViolations(len(pairs), violations())


def _blocking_limits(measured: MeasuredPlacement) -> RuleViolations:
    """Return a violation for each load limit that keeps requests with no origin from their copies."""
    if (routing := measured.limited) is None:
        return RuleViolations(0, iter(()))
    flows = measured.flows
    if not (is_blocked := np.isinf(flows.cost) & np.isfinite(measured.cheapest.cost[flows.pair])).any():
        return RuleViolations(0, iter(()))
    traffic = float(measured.traffic_of(flows)[is_blocked].sum())
    uses = list_limit_uses(measured.problem, measured.limits, routing.loads)
    blocking = list(compress(uses, routing.is_blocking)) or [use for use in uses if use.binds]
    violations = (
        Violation(
            rule="max_load",
            detail=f"{use.kind} {quoted(use.id)} is at its max_load of {figure(use.max_load)}, while traffic "
            f"of {figure(traffic)} in all has no origin and finds no room",
            cache=use.id if use.kind == "cache" else None,
            link=use.id if use.kind == "link" else None,
            amount=traffic,
            limit=use.max_load,
        )
        for use in blocking
    )
    return RuleViolations(len(blocking), violations)


def _unknown_objects(unknown: Placement) -> RuleViolations:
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
    return RuleViolations(sum(map(len, unknown.values())), violations)
