"""What one thread needs in order to work on objects."""

from typing import NamedTuple

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.random import Chance, new_chance
from cacheplace.kernels.simd import lane_array
from cacheplace.model.problem import Model
from cacheplace.optimize.state.costs import Costs
from cacheplace.optimize.subproblem.facility_location import Sheet, new_set, new_sheet
from cacheplace.optimize.subproblem.local_search import Search, new_search

LONGEST_SHORTLIST = 256


class Desk(NamedTuple):
    """The model and the costs are shared. The rest is one thread's, and keeps nothing between objects."""

    model: Model
    costs: Costs
    sheet: Sheet
    search: Search
    chance: Chance
    spare_set: Bits
    values: Floats
    prices: Floats


def new_desk(model: Model, costs: Costs, resources: int) -> Desk:
    values, prices = lane_array(LONGEST_SHORTLIST, float), lane_array(resources, float)[:resources]
    return Desk(
        model, costs, new_sheet(model), new_search(model), new_chance(), new_set(model), values, prices
    )
