"""What one site alone knows, and the division of an instance into such sites."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cacheplace.errors import Fault, raise_if_any
from cacheplace.model.placement import held_by
from cacheplace.model.problem import Problem, pair_objects
from cacheplace.schema import InputModel

# Within these, no product of a rate, a cost and a size can overflow.
Amount = Annotated[float, Field(ge=0, le=1e50)]
Size = Annotated[float, Field(ge=1e-30, le=1e30)]
Id = Annotated[str, Field(min_length=1)]


class Site(InputModel):
    """A cache and its own visitors."""

    format: Literal[1] = 1
    id: Id
    capacity: Amount
    storage_cost: Amount = 0
    origin_cost: Amount
    access_cost: dict[Id, Amount]
    """What a request of this site costs at each cache that it can reach. Its own is 0 if left out."""
    demand: dict[Id, Amount]
    sizes: dict[Id, Size] = Field(default_factory=dict)
    """The size of each object that it requests or holds, unless that is 1."""
    current: list[Id] = Field(default_factory=list)

    @model_validator(mode="after")
    def _current_fits(self) -> Self:
        """Keep only as much of `current` as there is room for."""
        names = [*dict.fromkeys(self.current)]
        stored = np.cumsum([self.sizes.get(name, 1) for name in names])
        self.current = names[: np.count_nonzero(stored <= self.capacity)]
        return self


def split(problem: Problem) -> Iterator[Site]:
    """Yield the site of each cache. Raises `InvalidInputError` for a rule that peers do not support."""
    raise_if_any(Fault(rule, "is not supported among peers") for rule in _unsupported(problem))
    data, names, objects = problem.data, problem.object_ids, pair_objects(problem.data)
    for cache, name in enumerate(problem.cache_ids):
        client = problem.client_ids.index(name)
        own, held = data.client == client, np.flatnonzero(held_by(data.current, cache))
        costs = dict(zip(problem.cache_ids, data.access[client].tolist(), strict=True))
        # A site that cannot reach its own cache does no better there than at the origin.
        costs[name] = costs[name] if costs[name] < np.inf else data.origin[client]
        yield Site(
            id=name,
            capacity=data.capacity[cache],
            storage_cost=data.storage_cost[cache],
            origin_cost=data.origin[client],
            access_cost={other: cost for other, cost in costs.items() if cost < np.inf},
            demand={names[obj]: rate for obj, rate in zip(objects[own], data.rate[own], strict=True)},
            sizes={
                names[obj]: data.size[obj] for obj in np.union1d(objects[own], held) if data.size[obj] != 1
            },
            current=[names[obj] for obj in held],
        )


def _unsupported(problem: Problem) -> list[str]:
    data = problem.data
    is_used = {
        "a list of clients other than the caches": set(problem.client_ids) != set(problem.cache_ids),
        "a client with no origin_cost": np.isinf(data.origin).any(),
        "fill_budget": np.isfinite(data.fill_budget).any(),
        "fill_cost": data.fill_cost.any(),
        "max_load": np.isfinite(data.max_load).any(),
        "links": len(data.link_max_load),
        "min_copies": data.min_copies.any(),
        "pinned": data.pinned.any(),
        "forbidden": data.forbidden.any(),
        "placement_cost": len(data.placement_cost),
    }
    return [rule for rule, used in is_used.items() if used]
