"""The entry points of the reports: `Plan`, which has a method for each, and `evaluate`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel

from cacheplace.analysis.cache_plan import plan_of_cache
from cacheplace.analysis.changes import list_changes
from cacheplace.analysis.disk import rank_caches
from cacheplace.analysis.failures import list_failures
from cacheplace.analysis.measurements import MeasuredPlacement
from cacheplace.analysis.routing import list_routes
from cacheplace.analysis.summary import evaluate_placement, summarise
from cacheplace.analysis.why import explain
from cacheplace.arrays import Floats
from cacheplace.errors import Fault, InvalidInputError, raise_if_any
from cacheplace.inputs.building import build_problem
from cacheplace.inputs.npz.instance import ArrayInstance
from cacheplace.inputs.placements import read_contents
from cacheplace.inputs.reading import parse
from cacheplace.inputs.tables import Axis
from cacheplace.model.load_limits import name_limits
from cacheplace.model.problem import Problem
from cacheplace.reports import (
    CachePlan,
    Changes,
    DiskRanking,
    Evaluation,
    Explanation,
    Failures,
    Routing,
    Summary,
)
from cacheplace.schema import EvaluateRequest, GivenPlacement, Instance, Placement, PlanPrices, Result
from cacheplace.wording import quoted

HasPrices = PlanPrices | Result


class Plan:
    """A placement to report on, which need not be feasible. An unknown id raises `InvalidInputError`."""

    def __init__(self, problem: Problem, placement: Placement, prices: HasPrices | None = None) -> None:
        self._caches = Axis("cache", problem.cache_ids)
        self._clients = Axis("client", problem.client_ids)
        self._objects = Axis("object", problem.object_ids)
        copies, self._unlisted = read_contents("placement", placement, self._caches, self._objects)
        self._prices = None if prices is None or prices.prices is None else self._read_prices(prices.prices)
        self._load_prices = None if prices is None else _read_load_prices(problem, prices)
        self.measured = MeasuredPlacement(problem, copies, self._load_prices)

    def changes(self, cache: str | None = None) -> Changes:
        """Return what each cache, or this one, fetches and evicts, in the order to do it."""
        return list_changes(self.measured, None if cache is None else _find(self._caches, cache))

    def routing(
        self, client: str | None = None, object: str | None = None, offset: int = 0, limit: int | None = None
    ) -> Routing:
        """Return where each client gets each object that it requests, and where it falls back."""
        raise_if_any(
            Fault(name, f"is {number}, but must be at least 0")
            for name, number in (("offset", offset), ("limit", limit or 0))
            if number < 0
        )
        return list_routes(
            self.measured,
            None if client is None else _find(self._clients, client),
            None if object is None else _find(self._objects, object),
            slice(offset, None if limit is None else offset + limit),
        )

    def cache_plan(self, cache: str) -> CachePlan:
        """Return one cache's part: its copies, its evictions and its routes."""
        return plan_of_cache(self.measured, _find(self._caches, cache))

    def summary(self) -> Summary:
        """Return the cost, the shares of the requests, each cache's fill and load, and two comparisons."""
        return summarise(self.measured)

    def evaluation(self) -> Evaluation:
        """Return the summary, with the rules that the placement breaks."""
        return evaluate_placement(self.measured, self._unlisted)

    def failures(self) -> Failures:
        """Return what the loss of each cache would cost."""
        return list_failures(self.measured)

    def why(self, object: str) -> Explanation:
        """Return where an object is, what each copy saves, and what it bids at the other caches."""
        retired = self.measured.problem.retired.values()
        if object not in self._objects.position and any(object in names for names in retired):
            cause = f"{quoted(object)} has left the catalogue, so every copy of it is evicted"
            raise InvalidInputError([Fault("object", cause)])
        return explain(self.measured, _find(self._objects, object), self._prices)

    def disk(self) -> DiskRanking:
        """Return the caches, ranked by what one more unit of capacity is worth."""
        if self._prices is None:
            raise InvalidInputError([Fault("prices", "are needed to rank the caches; a solve gives them")])
        return rank_caches(self.measured, self._prices, self._load_prices)

    def _read_prices(self, prices: dict[str, float]) -> list[float]:
        raise_if_any(self._caches.unknown(prices, "prices"))
        names = self._caches.ids
        raise_if_any(
            Fault("prices", f"leave out cache {quoted(name)}") for name in names if name not in prices
        )
        return [prices[name] for name in names]


def evaluate(instance: Instance | ArrayInstance | Mapping[str, Any], placement: Placement) -> Evaluation:
    """Measure a placement without solving. One that breaks rules is measured too, and the rules are named.

    Raises `InvalidInputError` for a bad instance, or a placement that names an unknown cache.
    """
    if isinstance(instance, ArrayInstance):
        return Plan(build_problem(instance), checked_placement(placement)).evaluation()
    request = parse(EvaluateRequest, {"instance": instance, "placement": placement})
    return Plan(build_problem(request.instance), request.placement).evaluation()


def checked_placement(placement: object) -> Placement:
    """Return the placement if it maps ids to lists of ids, or else raise `InvalidInputError`."""
    return parse(_PlacementDocument, {"placement": placement}).placement


class _PlacementDocument(BaseModel):
    """A placement under its field name, so that a fault's place starts with `placement`."""

    placement: GivenPlacement


def _read_load_prices(problem: Problem, prices: HasPrices) -> Floats | None:
    """Return the price of each load limit, or None unless the plan was made with just these limits."""
    by_kind, names = {"cache": prices.load_prices, "link": prices.link_prices}, name_limits(problem)
    if set(names) != {(kind, name) for kind, own in by_kind.items() for name in own}:
        return None
    return np.array([by_kind[kind][name] for kind, name in names])


def _find(axis: Axis, name: str) -> int:
    """Return the position of an id, or raise `InvalidInputError` if it is unknown."""
    if name not in axis.position:
        raise InvalidInputError([Fault(axis.noun, f"is {quoted(name)}, which is not in the instance")])
    return axis.position[name]
