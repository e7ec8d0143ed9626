"""Numbers that are each within range, but whose products and quotients would not be.

Prices are a rate times a cost over a size, and the solvers square them. float64 spans 1e-308 to 1e308.
"""

from collections.abc import Iterator

import numpy as np

from cacheplace.errors import Fault
from cacheplace.model.problem import Problem

SMALLEST_SIZE, LARGEST_SIZE = 1e-30, 1e30
SMALLEST_PRODUCT, LARGEST_PRODUCT = 1e-120, 1e120


def out_of_range(problem: Problem) -> Iterator[Fault]:
    data = problem.data
    for obj in np.flatnonzero((data.size < SMALLEST_SIZE) | (data.size > LARGEST_SIZE)):
        within = f"between {SMALLEST_SIZE:g} and {LARGEST_SIZE:g}"
        yield Fault(f"objects[{obj}].size", f"is {data.size[obj]:g}, but must lie {within}")

    rate, size = data.rate.max(initial=0), data.size.max(initial=0)
    cost = max(costs.max(initial=0, where=np.isfinite(costs)) for costs in (data.access, data.origin))
    if rate and cost and not SMALLEST_PRODUCT <= rate * cost <= LARGEST_PRODUCT:
        yield Fault(
            "demand",
            f"goes up to {rate:g} and the cost of a request up to {cost:g}, but their product must lie "
            f"between {SMALLEST_PRODUCT:g} and {LARGEST_PRODUCT:g}: choose other units",
        )

    for field, costs in (("storage_cost", data.storage_cost), ("fill_cost", data.fill_cost)):
        for cache in np.flatnonzero(costs * size > LARGEST_PRODUCT):
            yield Fault(
                f"caches[{cache}].{field}",
                f"is {costs[cache]:g} and sizes go up to {size:g}, but their product must be at most "
                f"{LARGEST_PRODUCT:g}: choose other units",
            )
