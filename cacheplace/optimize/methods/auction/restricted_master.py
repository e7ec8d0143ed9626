"""The restricted master problem, which picks one column for each object within the limits.

It holds only the columns that could be chosen if the prices moved a little, which is all that the price
update and rounding need. Each is stored as its difference from its object's best column.
"""

from typing import Any, NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Bytes, Floats, Indices, Ints, Singles
from cacheplace.kernels.bitset import assign, members
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.model.problem import ProblemData, join_indptrs
from cacheplace.model.resources import add_usage
from cacheplace.optimize.state.context import SearchContext
from cacheplace.optimize.subproblem.column_pool import ColumnPools, best_slot, pool_at_prices

# The smoothed dual gives little weight to a column whose reduced cost per unit of size is more than this many
# times the smoothing, so the master can leave it out. Tuned.
MASTER_MARGIN = 6
# A block starts with space for this many changes a column, and grows by this factor until all of them fit.
CHANGES_PER_COLUMN, BLOCK_GROWTH = 3, 3


class MasterBlock(NamedTuple):
    """The objects in one range of the catalogue that have more than one column, in CSR form.

    Row r is the object obj[r]. Its columns are column_indptr[r] up to column_indptr[r + 1], and the first is
    its best. Column c is in slot[c] of the object's pool, and its value is reduced_cost[c] above the best's.
    It differs from the best in the changes change_indptr[c] up to change_indptr[c + 1]. Each of those takes
    (sign 1) or frees (sign −1) the object's size of one resource. For a load limit, the sign may be any
    multiple of that size.
    """

    obj: Ints
    size: Floats
    column_indptr: Ints
    slot: Bytes
    reduced_cost: Floats
    change_indptr: Ints
    resource: Indices
    sign: Singles


class RestrictedMaster(NamedTuple):
    """The blocks, with the placement, usage and value (cost + λ · usage) of all objects' best columns."""

    blocks: list[MasterBlock]
    placement: Bits
    usage: Floats
    value: float
    prices: Floats


def build_master(
    context: SearchContext,
    pools: ColumnPools,
    prices: Floats,
    radius: Floats,
    margin: float,
    rounding_window: float,
) -> RestrictedMaster:
    """Return the master of the columns that come near to the best at some prices within `radius`.

    Near means a reduced cost of at most size × `margin` + `rounding_window`.
    """
    data = context.data
    slots = pools.cost.shape[1]
    placement = np.empty_like(data.pinned)
    ends = block_ends(context)

    def build_block(index: int) -> tuple[MasterBlock, Floats, float]:
        first, last = int(ends[index]), int(ends[index + 1])
        columns = (last - first) * slots
        changes = CHANGES_PER_COLUMN * columns + 2 * len(prices)
        while True:
            block = empty_block(last - first, columns, changes)
            usage = np.zeros(len(prices))
            values = np.empty(slots)
            rows, value = _fill_block(
                data,
                pools,
                prices,
                radius,
                margin,
                rounding_window,
                first,
                last,
                values,
                block,
                placement,
                usage,
            )
            if rows >= 0:
                return trimmed(block, rows), usage, value
            changes *= BLOCK_GROWTH

    blocks, usages, values = zip(*context.threads.map(build_block, range(len(ends) - 1)), strict=True)
    return RestrictedMaster(list(blocks), placement, np.sum(usages, axis=0), sum(values), prices)


def block_ends(context: SearchContext) -> Ints:
    """Return the first object of each block, and then the number of objects."""
    return np.linspace(0, len(context.data.size), context.num_blocks + 1).astype(np.int64)


def merge_blocks(blocks: list[MasterBlock]) -> MasterBlock:
    """Return one block with the rows of all of these."""

    def join(field: str) -> Any:
        arrays = [getattr(block, field) for block in blocks]
        return join_indptrs(arrays) if field.endswith("indptr") else np.concatenate(arrays)

    return MasterBlock._make(map(join, MasterBlock._fields))


def empty_block(rows: int, columns: int, changes: int) -> MasterBlock:
    return MasterBlock(
        obj=np.empty(rows, np.int64),
        size=np.empty(rows),
        column_indptr=np.empty(rows + 1, np.int64),
        slot=np.empty(columns, np.int8),
        reduced_cost=np.empty(columns),
        change_indptr=np.empty(columns + 1, np.int64),
        resource=np.empty(changes, np.uint32),
        sign=np.empty(changes, np.float32),
    )


def trimmed(block: MasterBlock, rows: int) -> MasterBlock:
    """Return the part of the block that these rows have filled."""
    columns = block.column_indptr[rows]
    changes = block.change_indptr[columns]
    lengths = (rows, rows, rows + 1, columns, columns, columns + 1, changes, changes)
    return MasterBlock._make(np.asarray(array)[:length] for array, length in zip(block, lengths, strict=True))


@kernel
def _fill_block(
    data: ProblemData,
    pools: ColumnPools,
    prices: Floats,
    radius: Floats,
    margin: float,
    rounding_window: float,
    first: int,
    last: int,
    values: Floats,
    block: MasterBlock,
    placement: Bits,
    usage: Floats,
) -> tuple[int, float]:
    """Fill the block from the objects `first` up to `last`, and put their best columns in `placement`.

    Return the number of rows, or −1 if the changes did not fit, and the value of the best columns. Their
    usage is added to `usage`. `values` is scratch space.
    """
    rows = columns = 0
    value = 0.0
    block.column_indptr[0] = block.change_indptr[0] = 0
    for obj in range(first, last):
        pool = pool_at_prices(data, pools, prices, obj, values)
        best = best_slot(pool)
        size = data.size[obj]
        assign(placement[obj], pool.copies[best])
        add_usage(data, usage, obj, placement[obj], 1)
        value += pool.value[best]
        block.slot[columns] = best
        block.reduced_cost[columns] = 0
        block.change_indptr[columns + 1] = block.change_indptr[columns]
        column = columns + 1
        for slot in range(len(pool.value)):
            reduced_cost = pool.value[slot] - pool.value[best]
            if slot == best or not reduced_cost < np.inf:
                continue
            start = block.change_indptr[column]
            if start + len(prices) > len(block.resource):
                return -1, 0.0
            end = _write_changes(data, obj, placement[obj], pool.copies[slot], block, start)
            price_range = margin
            for change in range(start, end):
                price_range += radius[block.resource[change]]
            if reduced_cost <= size * price_range + rounding_window:
                block.slot[column] = slot
                block.reduced_cost[column] = reduced_cost
                block.change_indptr[column + 1] = end
                column += 1
        if column > columns + 1:
            block.obj[rows] = obj
            block.size[rows] = size
            block.column_indptr[rows + 1] = column
            rows += 1
            columns = column
    return rows, value


@inlined
def _write_changes(data: ProblemData, obj: int, old: Bits, new: Bits, block: MasterBlock, at: int) -> int:
    """Write the changes from the copies `old` to `new`, starting at `at`. Return where they end."""
    for word in range(len(old)):
        for bit in members(old[word] ^ new[word]):
            sign = 2 * ((new[word] >> bit) & 1) - 1
            block.resource[at], block.sign[at] = 64 * word + bit, sign
            at += 1
            if data.layout.has_fill_budgets and not (data.current[obj, word] >> bit) & 1:
                block.resource[at], block.sign[at] = data.layout.fill_start + 64 * word + bit, sign
                at += 1
    return at
