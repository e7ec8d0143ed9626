"""The access costs, in the layouts that the kernels read."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Singles
from cacheplace.kernels.simd import padded_array
from cacheplace.model.problem import ProblemData

# The search uses this in place of an infinite access cost, since it must be able to subtract it from itself.
UNREACHABLE_COST = 1e30
# The scale is a low quantile of the costs, because the high ones may be huge numbers that stand for "never".
SCALE_QUANTILE = 0.05
# Smaller costs count as 0 for the scale, so that dividing by it does not overflow.
MIN_SCALE = 1e-200


class AccessCosts(NamedTuple):
    """The search reads float32 multiples of `scale`, which is a power of two. Bounds read `exact`."""

    scale: float
    # Client × cache, its transpose, and each client's cost at the origin, all in multiples of `scale`.
    by_client: Singles
    by_cache: Singles
    origin: Singles
    # Client × cache in the instance's units, padded with infinity.
    exact: Floats


def build_access_costs(data: ProblemData) -> AccessCosts:
    clients, caches = data.access.shape
    exact = padded_array((clients, caches), np.float64, np.inf)
    exact[:, :caches] = data.access
    scale = _choose_scale(data)
    by_client = padded_array((clients, caches), np.float32)
    by_client[:] = _rounded_up(exact / scale)
    by_cache = np.ascontiguousarray(by_client[:, :caches].T)
    return AccessCosts(scale, by_client, by_cache, _rounded_up(data.origin / scale), exact)


def _choose_scale(data: ProblemData) -> float:
    """Return a power of two near the small access costs."""
    costs = np.r_[data.access.ravel(), data.origin]
    costs = costs[(costs > MIN_SCALE) & np.isfinite(costs)]
    return float(np.exp2(np.round(np.log2(np.quantile(costs, SCALE_QUANTILE))))) if len(costs) else 1.0


def _rounded_up(costs: Floats) -> Singles:
    """Return the costs in float32, rounded up.

    A fee that covers the true cost loses nothing, while one that is just short of it weakens the bound.
    """
    costs = np.minimum(costs, UNREACHABLE_COST)
    singles = costs.astype(np.float32)
    return np.where(singles < costs, np.nextafter(singles, np.float32(np.inf)), singles)
