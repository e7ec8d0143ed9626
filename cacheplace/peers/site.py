"""What one site alone knows, and the division of an instance into such sites."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cacheplace.errors import Fault, InvalidInputError, raise_if_any
from cacheplace.inputs.magnitudes import MAX_SIZE, MIN_SIZE
from cacheplace.inputs.reading import validate
from cacheplace.model.placement import held_by
from cacheplace.model.problem import Problem
from cacheplace.peers.messages import MAX_TEXT_LENGTH
from cacheplace.schema import Id, InputModel, Number
from cacheplace.wording import quoted

# A site cannot check its numbers against those of the others. Within this, no product of them can overflow.
MAX_AMOUNT = 1e50
Amount = Annotated[Number, Field(le=MAX_AMOUNT)]
Size = Annotated[Number, Field(ge=MIN_SIZE, le=MAX_SIZE)]


class Site(InputModel):
    """A cache and its own visitors."""

    format: Literal[1] = 1
    id: Annotated[Id, Field(max_length=MAX_TEXT_LENGTH)]
    capacity: Amount
    storage_cost: Amount = 0
    origin_cost: Amount | None
    """What a request of this site costs at the origin. It is null if there is none."""
    access_cost: dict[Id, Amount | None]
    """What it costs at each cache. Null or no entry means unreachable, but its own is 0 if left out."""
    demand: dict[Id, Amount]
    placement_cost: dict[Id, Amount] = Field(default_factory=dict)
    sizes: dict[Id, Size] = Field(default_factory=dict)
    """The size of each object that the other fields name, unless that is 1."""
    current: list[Id] = Field(default_factory=list)

    @model_validator(mode="after")
    def _current_fits(self) -> Self:
        """Keep only as much of `current` as there is room for."""
        names = [*dict.fromkeys(self.current)]
        stored = np.cumsum([self.sizes.get(name, 1) for name in names])
        self.current = names[: np.count_nonzero(stored <= self.capacity)]
        return self

    def cost_at(self, cache: str) -> float:
        """Return what a request of this site costs at that cache, which is infinite if it is unreachable."""
        cost = self.access_cost.get(cache, 0.0 if cache == self.id else None)
        return np.inf if cost is None else cost

    def highest_cost(self) -> float:
        """Return the most that this site adds to Φ, as long as its requests are served."""
        dearest = max((cost for cost in (self.origin_cost, *self.access_cost.values()) if cost), default=0)
        copies = self.capacity * self.storage_cost + sum(self.placement_cost.values())
        return dearest * sum(self.demand.values()) + copies


def split(problem: Problem) -> Iterator[Site]:
    """Yield the site of each cache. Raises `InvalidInputError` for what peers do not support."""
    raise_if_any(Fault(rule, "is not supported among peers") for rule in _unsupported(problem))
    for cache, name in enumerate(problem.cache_ids):
        try:
            yield validate(Site, _site_document(problem, cache))
        except InvalidInputError as error:
            faults = (Fault(f"site {quoted(name)}: {place}", cause) for place, cause in error.faults)
            raise InvalidInputError(faults) from None


def _site_document(problem: Problem, cache: int) -> dict[str, Any]:
    data, names, site = problem.data, problem.object_ids, problem.cache_ids[cache]
    client = problem.client_ids.index(site)
    [pairs], [costs] = np.nonzero(data.client == client), np.nonzero(data.placement_cost_cache == cache)
    requested = np.searchsorted(data.demand_indptr, pairs, side="right") - 1
    charged = np.searchsorted(data.placement_cost_indptr, costs, side="right") - 1
    held = np.flatnonzero(held_by(data.current, cache))
    named = np.unique(np.r_[requested, charged, held])
    access = zip(problem.cache_ids, data.access[client], strict=True)
    return {
        "id": site,
        "capacity": data.capacity[cache],
        "storage_cost": data.storage_cost[cache],
        "origin_cost": data.origin[client] if data.origin[client] < np.inf else None,
        "access_cost": {site: None} | {other: cost for other, cost in access if cost < np.inf},
        "demand": {names[obj]: rate for obj, rate in zip(requested, data.rate[pairs], strict=True)},
        "placement_cost": {
            names[obj]: cost for obj, cost in zip(charged, data.placement_cost[costs], strict=True)
        },
        "sizes": {names[obj]: data.size[obj] for obj in named if data.size[obj] != 1},
        "current": [names[obj] for obj in held],
    }


def _unsupported(problem: Problem) -> list[str]:
    data = problem.data
    is_used = {
        "a list of clients other than the caches": set(problem.client_ids) != set(problem.cache_ids),
        "fill_budget": np.isfinite(data.fill_budget).any(),
        "fill_cost": data.fill_cost.any(),
        "max_load": np.isfinite(data.max_load).any(),
        "links": len(data.link_max_load),
        "min_copies": data.min_copies.any(),
        "pinned": data.pinned.any(),
        "forbidden": data.forbidden.any(),
    }
    return [rule for rule, used in is_used.items() if used]
