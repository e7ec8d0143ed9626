"""Access costs in the layouts that the kernels read."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Singles
from cacheplace.kernels.simd import lane_array
from cacheplace.model.problem import Model

# Infinity for the search, which must be able to subtract it from itself.
OUT_OF_REACH = 1e30


class Costs(NamedTuple):
    """The search reads float32 multiples of `scale`, a power of two; bounds read `exact`."""

    scale: float
    by_client: Singles
    by_cache: Singles
    origin: Singles
    exact: Floats


def lay_out_costs(model: Model) -> Costs:
    clients, caches = model.access.shape
    exact = lane_array((clients, caches), np.float64, np.inf)
    exact[:, :caches] = model.access
    scale = _small_cost(model)
    by_client = lane_array((clients, caches), np.float32)
    by_client[:] = _rounded_up(exact / scale)
    by_cache = np.ascontiguousarray(by_client[:, :caches].T)
    return Costs(scale, by_client, by_cache, _rounded_up(model.origin / scale), exact)


def _small_cost(model: Model) -> float:
    """A low quantile: the upper ones may be huge numbers that stand for "never"."""
    costs = np.r_[model.access.ravel(), model.origin]
    costs = costs[(costs > 1e-200) & np.isfinite(costs)]
    return float(np.exp2(np.round(np.log2(np.quantile(costs, 0.05))))) if len(costs) else 1.0


def _rounded_up(costs: Floats) -> Singles:
    """Up: a fee that covers the true cost loses nothing, while one just short of it weakens the bound."""
    costs = np.minimum(costs, OUT_OF_REACH)
    singles = costs.astype(np.float32)
    return np.where(singles < costs, np.nextafter(singles, np.float32(np.inf)), singles)
