"""Access costs in the layouts that the kernels read."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Singles
from cacheplace.kernels.simd import padded_array
from cacheplace.model.problem import ProblemData

# Infinity for the search, which must be able to subtract it from itself.
OUT_OF_REACH = 1e30


class AccessCosts(NamedTuple):
    """The search reads float32 multiples of `scale`, a power of two; bounds read `exact`."""

    scale: float
    by_client: Singles
    by_cache: Singles
    origin: Singles
    exact: Floats


def build_access_costs(data: ProblemData) -> AccessCosts:
    clients, caches = data.access.shape
    exact = padded_array((clients, caches), np.float64, np.inf)
    exact[:, :caches] = data.access
    scale = _small_cost(data)
    by_client = padded_array((clients, caches), np.float32)
    by_client[:] = _rounded_up(exact / scale)
    by_cache = np.ascontiguousarray(by_client[:, :caches].T)
    return AccessCosts(scale, by_client, by_cache, _rounded_up(data.origin / scale), exact)


def _small_cost(data: ProblemData) -> float:
    """A low quantile: the upper ones may be huge numbers that stand for "never"."""
    costs = np.r_[data.access.ravel(), data.origin]
    costs = costs[(costs > 1e-200) & np.isfinite(costs)]
    return float(np.exp2(np.round(np.log2(np.quantile(costs, 0.05))))) if len(costs) else 1.0


def _rounded_up(costs: Floats) -> Singles:
    """Up: a fee that covers the true cost loses nothing, while one just short of it weakens the bound."""
    costs = np.minimum(costs, OUT_OF_REACH)
    singles = costs.astype(np.float32)
    return np.where(singles < costs, np.nextafter(singles, np.float32(np.inf)), singles)
