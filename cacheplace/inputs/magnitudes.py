"""Finds numbers that are each within range, but whose products and quotients would not be.

A price is a rate times a cost over a size, and the solvers square it. The limits here keep that square within
the range of float64, which is 1e-308 to 1e308.
"""

from collections.abc import Iterator

import numpy as np

from cacheplace.errors import Fault
from cacheplace.model.problem import Problem

MIN_SIZE, MAX_SIZE = 1e-30, 1e30
MIN_PRODUCT, MAX_PRODUCT = 1e-120, 1e120


def out_of_range(problem: Problem) -> Iterator[Fault]:
    """Yield a fault for each size, or product of two inputs, that is too small or too large."""
    data = problem.data
    for obj in np.flatnonzero((data.size < MIN_SIZE) | (data.size > MAX_SIZE)):
        within = f"between {MIN_SIZE:g} and {MAX_SIZE:g}"
        yield Fault(f"objects[{obj}].size", f"is {data.size[obj]:g}, but must lie {within}")

    rate, size = data.rate.max(initial=0), data.size.max(initial=0)
    cost = max(costs.max(initial=0, where=np.isfinite(costs)) for costs in (data.access, data.origin))
    if rate and cost and not MIN_PRODUCT <= rate * cost <= MAX_PRODUCT:
        yield Fault(
            "demand",
            f"goes up to {rate:g} and the cost of a request up to {cost:g}, but their product must lie "
            f"between {MIN_PRODUCT:g} and {MAX_PRODUCT:g}: choose other units",
        )

    for field, costs in (("storage_cost", data.storage_cost), ("fill_cost", data.fill_cost)):
        for cache in np.flatnonzero(costs * size > MAX_PRODUCT):
            yield Fault(
                f"caches[{cache}].{field}",
                f"is {costs[cache]:g} and sizes go up to {size:g}, but their product must be at most "
                f"{MAX_PRODUCT:g}: choose other units",
            )
