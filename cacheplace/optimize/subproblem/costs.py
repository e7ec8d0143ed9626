"""The access costs, in the layouts that the kernels read.

With load limits, a request costs access + size × toll, which differs from one object to the next. Each thread
then has costs of its own, and writes the rows of an object's clients before it works on that object.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Indices, Singles
from cacheplace.kernels.jit import routine
from cacheplace.kernels.simd import LANES, load_vector, padded_array, smaller, store_vector, to_singles
from cacheplace.model.problem import ProblemData

# The search uses this in place of an infinite access cost, since it must be able to subtract it from itself.
UNREACHABLE_COST = 1e30
# The scale is a low quantile of the costs, because the high ones may be huge numbers that stand for "never".
SCALE_QUANTILE = 0.05
# Smaller costs count as 0 for the scale, so that dividing by it does not overflow.
MIN_SCALE = 1e-200
# A number that is multiplied by this and then rounded to float32 is not below what it was.
ROUND_UP = 1 + 2.0**-24
# The table of tolls of a problem that has none.
NO_TOLLS: Floats = np.zeros((0, 0))


class AccessCosts(NamedTuple):
    """The search reads float32 multiples of `scale`, which is a power of two. Bounds read `exact`."""

    scale: float
    # Client × cache, its transpose, and each client's cost at the origin, all in multiples of `scale`.
    # A thread's own costs have no transpose, which would take too long to write.
    by_client: Singles
    by_cache: Singles
    origin: Singles
    # Client × cache in the instance's units, padded with infinity.
    exact: Floats


class Tolls(NamedTuple):
    """What one thread needs to add tolls to its costs. The tables are client × cache, and padded."""

    toll: Floats
    untolled: Floats
    # By client: the size for which its row was last written. Objects of equal size thus need no writing.
    row_size: Floats


def new_tolls(costs: AccessCosts, toll: Floats) -> Tolls:
    return Tolls(toll, costs.exact, np.zeros(len(toll)))


def own_costs(costs: AccessCosts) -> AccessCosts:
    """Return costs for one thread to write with `add_tolls`."""
    clients, width = costs.exact.shape
    return costs._replace(
        by_client=padded_array((clients, width), np.float32),
        by_cache=np.zeros((0, 0), np.float32),
        exact=padded_array((clients, width), np.float64),
    )


@routine
def add_tolls(costs: AccessCosts, tolls: Tolls, clients: Indices, size: float) -> None:
    """Write these clients' rows of a thread's own costs, for requests of this size."""
    to_scaled = ROUND_UP / costs.scale
    for client in clients:
        if tolls.row_size[client] != size:
            tolls.row_size[client] = size
            untolled, toll = tolls.untolled[client], tolls.toll[client]
            exact, scaled = costs.exact[client], costs.by_client[client]
            for at in range(0, len(exact), LANES):
                cost = load_vector(untolled, at) + size * load_vector(toll, at)
                store_vector(exact, at, cost)
                store_vector(scaled, at, to_singles(smaller(cost * to_scaled, UNREACHABLE_COST)))


def build_access_costs(data: ProblemData) -> AccessCosts:
    clients, caches = data.access.shape
    exact = padded_array((clients, caches), np.float64, np.inf)
    exact[:, :caches] = data.access
    scale = _choose_scale(data)
    by_client = padded_array((clients, caches), np.float32)
    by_client[:] = rounded_up(exact / scale)
    by_cache = np.ascontiguousarray(by_client[:, :caches].T)
    return AccessCosts(scale, by_client, by_cache, rounded_up(data.origin / scale), exact)


def _choose_scale(data: ProblemData) -> float:
    """Return a power of two near the small access costs."""
    costs = np.r_[data.access.ravel(), data.origin]
    costs = costs[(costs > MIN_SCALE) & np.isfinite(costs)]
    return float(np.exp2(np.round(np.log2(np.quantile(costs, SCALE_QUANTILE))))) if len(costs) else 1.0


def rounded_up(costs: Floats) -> Singles:
    """Return the costs in float32, rounded up.

    A fee that covers the true cost loses nothing, while one that is just short of it weakens the bound.
    """
    costs = np.minimum(costs, UNREACHABLE_COST)
    singles = costs.astype(np.float32)
    return np.where(singles < costs, np.nextafter(singles, np.float32(np.inf)), singles)
