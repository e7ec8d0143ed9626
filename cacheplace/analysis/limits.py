"""How far a plan's routing takes each load limit."""

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.model.load_limits import LoadLimits, name_limits
from cacheplace.model.problem import Problem
from cacheplace.reports.documents import LimitUse

# A limit binds if its load is at least this share of it. The rest is the margin that a routing leaves.
BINDING_SHARE = 1 - 1e-9


def list_limit_uses(problem: Problem, limits: LoadLimits, loads: Floats) -> list[LimitUse]:
    """Return a row for each limit with these loads: the caches and then the links."""
    with np.errstate(over="ignore"):
        uses = np.divide(loads, limits.max_load, out=np.full(len(loads), np.inf), where=limits.max_load > 0)
    columns = (column.tolist() for column in (limits.max_load, loads, uses))
    return [
        LimitUse(
            kind=kind,
            id=name,
            max_load=max_load,
            traffic=load,
            use=use if use < np.inf else None,
            binds=load >= BINDING_SHARE * max_load,
        )
        for (kind, name), max_load, load, use in zip(name_limits(problem), *columns, strict=True)
    ]
