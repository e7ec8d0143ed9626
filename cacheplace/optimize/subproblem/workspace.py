"""What one thread needs in order to work on objects."""

from typing import NamedTuple

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.random import RngState, new_rng_state
from cacheplace.kernels.simd import padded_array
from cacheplace.model.problem import ProblemData
from cacheplace.optimize.subproblem.costs import AccessCosts
from cacheplace.optimize.subproblem.facility_location import SubproblemBuffers, new_buffers, new_set
from cacheplace.optimize.subproblem.local_search import LocalSearch, new_local_search

MAX_POOL_SIZE = 256


class Workspace(NamedTuple):
    """The model and the costs are shared. The rest is one thread's, and keeps nothing between objects."""

    data: ProblemData
    costs: AccessCosts
    buffers: SubproblemBuffers
    search: LocalSearch
    rng_state: RngState
    spare_set: Bits
    values: Floats
    prices: Floats


def new_workspace(data: ProblemData, costs: AccessCosts, resources: int) -> Workspace:
    values, prices = padded_array(MAX_POOL_SIZE, float), padded_array(resources, float)[:resources]
    return Workspace(
        data, costs, new_buffers(data), new_local_search(data), new_rng_state(), new_set(data), values, prices
    )
