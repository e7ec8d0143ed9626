"""The restricted master with load limits, in which Newton's method moves the tolls with the other prices.

A toll moves traffic in two ways. An object may take another column, so each column also lists how it changes
the loads. And a client may take another source among the same copies, or pay alone for a new one. So each
demand pair that is near such a tie becomes a row of its own, with a column for each source. That is exact
only for an object's best column, which is close enough within a trust region. No bound depends on it.
"""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats, Ints
from cacheplace.kernels.bitset import has
from cacheplace.kernels.jit import inlined, kernel, routine
from cacheplace.kernels.random import GOLDEN_RATIO
from cacheplace.model.resources import UnitCosts
from cacheplace.optimize.methods.auction.restricted_master import (
    BLOCK_GROWTH,
    MasterBlock,
    RestrictedMaster,
    block_ends,
    build_master,
    empty_block,
    trimmed,
)
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.assignment import (
    Assignment,
    assign_clients,
    compare_with,
    new_assignment,
    reassigned,
)
from cacheplace.optimize.subproblem.column_pool import ColumnPools
from cacheplace.optimize.subproblem.workspace import MAX_POOL_SIZE

# Light pairs are sampled, so that about this many stand for the traffic of each limit. The loads themselves
# are exact, and the sample only says how they would change. Tuned.
PAIRS_PER_LIMIT = 500
# A block starts with space for this many changes for each column. Tuned.
CHANGES_PER_COLUMN = 6
# The row of a pair has this in place of an object.
PAIR_ROW = -1
# A row is smoothed in proportion to its size. An object that moves more than this many times its size in load
# counts as larger, or its ties would be too sharp for Newton's method. Tuned.
MAX_LOAD_PER_SIZE = 2
# The entries of `LoadModel.ends`.
ROWS, COLUMNS, CHANGES, TOUCHED = range(4)


class LoadModel(NamedTuple):
    """What one thread needs to add the loads to a block. Traffic is counted in the resources' unit."""

    assignment: Assignment
    unit_costs: UnitCosts
    route_indptr: Ints
    route_limit: Ints
    traffic_unit: float
    # A lighter pair is drawn with a probability of its traffic over this.
    min_traffic: float
    # How far each resource's price may move, the sum of that by route, and how much further to look.
    radius: Floats
    route_radius: Floats
    margin: float
    # A new copy that is nearer to a tie than this is left to the pools, or it would be counted on though
    # absent.
    min_new_copy_rise: float
    # By resource: the usage of the best columns.
    usage: Floats
    # By limit: how the column that is being written changes its load, and a list of those that it touches.
    change: Floats
    is_touched: Ints
    touched: Ints
    # How far the block and that list are filled.
    ends: Ints


def build_load_master(
    context: SearchContext,
    pools: ColumnPools,
    prices: Floats,
    radius: Floats,
    margin: float,
    *,
    adds_copies: bool = True,
) -> RestrictedMaster:
    """Return what `build_master` does, with the loads. The pools' costs must include the tolls.

    Without `adds_copies`, a pair may choose only among the copies that its object has.
    """
    data, limits, unit = context.data, context.load_limits, context.resources.traffic_unit
    master = build_master(context, pools, prices, radius, np.inf, 0.0)
    route_radius = limits.tolls(radius[data.layout.loads]).ravel()
    min_traffic = float(context.resources.limit[data.layout.capacities].sum()) / (
        PAIRS_PER_LIMIT * len(limits)
    )
    ends = block_ends(context)

    def build_block(index: int) -> tuple[MasterBlock, Floats]:
        old, first, last = master.blocks[index], int(ends[index]), int(ends[index + 1])
        columns = len(old.slot) + PAIRS_PER_LIMIT * len(limits) // len(master.blocks) + 2 * MAX_POOL_SIZE
        while True:
            model = LoadModel(
                assignment=new_assignment(data, context.toll),
                unit_costs=context.resources.unit_costs(prices),
                route_indptr=limits.route_indptr,
                route_limit=limits.limit,
                traffic_unit=unit,
                min_traffic=min_traffic,
                radius=radius,
                route_radius=route_radius,
                margin=margin,
                min_new_copy_rise=margin if adds_copies else np.inf,
                usage=np.zeros(len(prices)),
                change=np.zeros(len(limits)),
                is_touched=np.zeros(len(limits), np.int64),
                touched=np.zeros(len(limits), np.int64),
                ends=np.zeros(TOUCHED + 1, np.int64),
            )
            block = empty_block(columns, columns, CHANGES_PER_COLUMN * columns + len(prices))
            if _fill_block(model, pools, master.placement, old, first, last, block):
                return trimmed(block, model.ends[ROWS]), model.usage
            columns *= BLOCK_GROWTH

    blocks, loads = zip(*context.threads.map(build_block, range(len(master.blocks))), strict=True)
    return master._replace(blocks=list(blocks), usage=master.usage + np.sum(loads, axis=0))


@kernel
def _fill_block(
    model: LoadModel,
    pools: ColumnPools,
    placement: Bits,
    old: MasterBlock,
    first: int,
    last: int,
    block: MasterBlock,
) -> bool:
    """Write the rows of the objects `first` up to `last`, and of their pairs. Return whether they fitted."""
    data, old_row = model.assignment.data, 0
    block.column_indptr[0] = block.change_indptr[0] = 0
    for obj in range(first, last):
        assign_clients(model.assignment, obj, placement[obj])
        if old_row < len(old.obj) and old.obj[old_row] == obj:
            if not _write_object_row(model, pools, old, old_row, block):
                return False
            old_row += 1
        for j in range(data.demand_indptr[obj + 1] - data.demand_indptr[obj]):
            pair = data.demand_indptr[obj] + j
            traffic = data.rate[pair] * data.request_size[obj] / model.traffic_unit
            route = _route(model, pair, model.assignment.source[j])
            for at in range(model.route_indptr[route], model.route_indptr[route + 1]):
                model.usage[data.layout.load_start + model.route_limit[at]] += traffic
            is_drawn = pair * GOLDEN_RATIO % 1 * model.min_traffic <= traffic
            if is_drawn and not _write_pair_row(model, obj, j, max(traffic, model.min_traffic), block):
                return False
    return True


@routine
def _write_object_row(
    model: LoadModel, pools: ColumnPools, old: MasterBlock, row: int, block: MasterBlock
) -> bool:
    """Copy a row with its changes in load, less the columns that cannot be chosen in the trust region."""
    assignment, data, obj, size = model.assignment, model.assignment.data, old.obj[row], old.size[row]
    first_pair, per_request = data.demand_indptr[obj], data.request_size[obj] / (model.traffic_unit * size)
    for column in range(old.column_indptr[row], old.column_indptr[row + 1]):
        if not _has_room(model, block):
            return False
        for change in range(old.change_indptr[column], old.change_indptr[column + 1]):
            _write_change(model, block, old.resource[change], old.sign[change])
        copies = pools.copies[obj, old.slot[column]]
        compare_with(assignment, copies)
        for j in range(data.demand_indptr[obj + 1] - first_pair):
            source = reassigned(assignment, obj, j, copies)[0]
            if source != assignment.source[j]:
                _move(
                    model,
                    first_pair + j,
                    assignment.source[j],
                    source,
                    data.rate[first_pair + j] * per_request,
                )
        block.slot[model.ends[COLUMNS]] = old.slot[column]
        _end_column(model, block, size, old.reduced_cost[column])
    signs = block.sign[block.change_indptr[block.column_indptr[model.ends[ROWS]]] : model.ends[CHANGES]]
    multiple = 1.0
    for sign in signs:
        multiple = max(multiple, abs(sign) / MAX_LOAD_PER_SIZE)
    for at in range(len(signs)):
        signs[at] /= multiple
    _end_row(model, block, obj, size * multiple)
    return True


@routine
def _write_pair_row(model: LoadModel, obj: int, j: int, traffic: float, block: MasterBlock) -> bool:
    """Write a row for a pair that stands for this much traffic, if it has a second source within reach."""
    assignment, data = model.assignment, model.assignment.data
    pair, best, size = data.demand_indptr[obj] + j, assignment.source[j], data.request_size[obj]
    client, origin = data.client[pair], data.layout.caches
    if not _has_room(model, block):
        return False
    _end_column(model, block, traffic, 0.0)
    reach = model.route_radius[_route(model, pair, best)] + model.margin
    for source in range(origin + 1):
        if source == best:
            continue
        cost = data.origin[client]
        if source != origin:
            cost = data.access[client, source] + size * assignment.toll[client, source]
        is_new = source != origin and not has(assignment.copies, source)
        if is_new:
            cost += _new_copy_cost(model, obj, source) / data.rate[pair]
        rise = (cost - assignment.cost[j]) * model.traffic_unit / size
        if is_new and rise <= model.min_new_copy_rise:
            continue
        is_full = model.ends[COLUMNS] - block.column_indptr[model.ends[ROWS]] == MAX_POOL_SIZE
        if rise <= reach + model.route_radius[_route(model, pair, source)] and not is_full:
            if not _has_room(model, block):
                return False
            _move(model, pair, best, source, 1.0)
            _end_column(model, block, traffic, rise * traffic)
    _end_row(model, block, PAIR_ROW, traffic)
    return True


@inlined
def _new_copy_cost(model: LoadModel, obj: int, cache: int) -> float:
    """Return what one more copy costs at the prices, or infinity if it has a rule or a cost of its own."""
    data = model.assignment.data
    has_own_costs = data.placement_cost_indptr[obj] < data.placement_cost_indptr[obj + 1]
    if (
        has_own_costs
        or has(data.forbidden[obj], cache)
        or data.size[obj] > model.unit_costs.largest_new[cache]
    ):
        return np.inf
    return float(data.size[obj] * model.unit_costs.new[cache])


@inlined
def _route(model: LoadModel, pair: int, source: int) -> int:
    data = model.assignment.data
    return int(data.client[pair] * (data.layout.caches + 1) + source)


@inlined
def _has_room(model: LoadModel, block: MasterBlock) -> bool:
    """Return whether the block has space for any one column more."""
    has_changes = model.ends[CHANGES] + len(model.usage) <= len(block.resource)
    return bool(has_changes and model.ends[COLUMNS] < len(block.slot))


@inlined
def _move(model: LoadModel, pair: int, old_source: int, new_source: int, amount: float) -> None:
    """Note that the column moves this amount from one of the pair's routes to another."""
    for source, added in ((old_source, -amount), (new_source, amount)):
        route = _route(model, pair, source)
        for limit in model.route_limit[model.route_indptr[route] : model.route_indptr[route + 1]]:
            model.change[limit] += added
            if not model.is_touched[limit]:
                model.is_touched[limit], model.touched[model.ends[TOUCHED]] = 1, limit
                model.ends[TOUCHED] += 1


@inlined
def _write_change(model: LoadModel, block: MasterBlock, resource: int, amount: float) -> None:
    block.resource[model.ends[CHANGES]], block.sign[model.ends[CHANGES]] = resource, amount
    model.ends[CHANGES] += 1


@routine
def _end_column(model: LoadModel, block: MasterBlock, size: float, reduced_cost: float) -> None:
    """Write the noted moves, and keep the column if the trust region could bring it near the best."""
    for limit in model.touched[: model.ends[TOUCHED]]:
        if model.change[limit] != 0:
            _write_change(model, block, model.assignment.data.layout.load_start + limit, model.change[limit])
        model.change[limit] = model.is_touched[limit] = 0
    model.ends[TOUCHED] = 0
    column, price_range = model.ends[COLUMNS], model.margin
    for change in range(block.change_indptr[column], model.ends[CHANGES]):
        price_range += abs(block.sign[change]) * model.radius[block.resource[change]]
    if reduced_cost <= size * price_range:
        block.reduced_cost[column], block.change_indptr[column + 1] = reduced_cost, model.ends[CHANGES]
        model.ends[COLUMNS] += 1
    else:
        model.ends[CHANGES] = block.change_indptr[column]


@inlined
def _end_row(model: LoadModel, block: MasterBlock, obj: int, size: float) -> None:
    """Keep the row if it has more than one column."""
    row = model.ends[ROWS]
    if model.ends[COLUMNS] > block.column_indptr[row] + 1:
        block.obj[row], block.size[row], block.column_indptr[row + 1] = obj, size, model.ends[COLUMNS]
        model.ends[ROWS] += 1
    else:
        model.ends[COLUMNS] = block.column_indptr[row]
