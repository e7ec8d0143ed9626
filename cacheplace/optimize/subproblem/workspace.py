"""The memory in which one thread works on subproblems. It is allocated beforehand, since kernels cannot."""

from typing import NamedTuple

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.random import RngState, new_rng_state
from cacheplace.kernels.simd import padded_array
from cacheplace.model.problem import ProblemData
from cacheplace.optimize.subproblem.costs import NO_TOLLS, AccessCosts, own_costs
from cacheplace.optimize.subproblem.facility_location import (
    SubproblemBuffers,
    max_clients,
    new_buffers,
    new_set,
)
from cacheplace.optimize.subproblem.local_search import LocalSearch, new_local_search

# The length of a buffer that has a number for each column of one object. No pool may be larger.
MAX_POOL_SIZE = 256


class Workspace(NamedTuple):
    """`data` is shared, and so is `costs` if there are no tolls. The rest belongs to one thread."""

    data: ProblemData
    costs: AccessCosts
    buffers: SubproblemBuffers
    search: LocalSearch
    rng_state: RngState
    # Scratch space for one set of copies, the values of one pool, one array of prices, and one cost for each
    # of an object's clients.
    spare_set: Bits
    values: Floats
    prices: Floats
    nearest: Floats


def new_workspace(data: ProblemData, costs: AccessCosts, toll: Floats = NO_TOLLS) -> Workspace:
    """Return a workspace in which a unit of traffic pays these tolls."""
    resources = data.layout.length
    return Workspace(
        data=data,
        costs=own_costs(costs) if len(toll) else costs,
        buffers=new_buffers(data, costs, toll),
        search=new_local_search(data),
        rng_state=new_rng_state(),
        spare_set=new_set(data),
        values=padded_array(MAX_POOL_SIZE, float),
        prices=padded_array(resources, float)[:resources],
        nearest=padded_array(max_clients(data), float),
    )
