"""The record of each object's branch and bound, from which a proof is written.

A node is recorded once its fees are evaluated. It has the case that it replaces, the cache on which it
branches, μ and its fees. The cases of node n are 2n, without a copy in that cache, and 2n + 1, with one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cacheplace.arrays import Floats, Ints, Singles
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.simd import padded_array
from cacheplace.model.proof_size import WORDS_PER_NODE

ROOT_CASE = NO_BRANCH = -1
# The entries of `Recorder.counts`.
NODES, FEES, FIRST_NODE, ROOM = range(4)


class Nodes(NamedTuple):
    """The nodes of some trees, one after another, and their fees in the same order."""

    case: NDArray[np.int32]
    cache: NDArray[np.int32]
    copy_price: Floats
    fees: Singles


class Trees(NamedTuple):
    """A tree for each object, in order, with the number of its nodes and the bound that it proves."""

    sizes: Ints
    target: Floats
    nodes: Nodes


class Places(NamedTuple):
    """By object: which of several `Nodes` has its tree, where that starts, and the number of its nodes."""

    part: Ints
    first_node: Ints
    first_fee: Ints
    nodes: Ints


class Recorder(NamedTuple):
    """Where one thread records. Its arrays are empty if it is off."""

    part: int
    nodes: Nodes
    # The nodes and fees so far, the first node of the present tree, and the words that are left for
    # branching.
    counts: Ints


def new_nodes(count: int, fees: int) -> Nodes:
    """Return space for nodes. It takes memory only where it is written."""
    return Nodes(
        np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count), np.empty(fees, np.float32)
    )


def new_recorder(part: int = 0, max_nodes: int = 0, max_fees: int = 0, room: int = 0) -> Recorder:
    counts = padded_array(ROOM + 1, np.int64)
    counts[ROOM] = room
    return Recorder(part, new_nodes(max_nodes, max_fees), counts)


def places_of(part: int, trees: Trees, pairs: Ints) -> Places:
    """Return where the trees are within their own nodes. `pairs` is the number of each object's."""
    count, fees = trees.sizes, trees.sizes * pairs
    return Places(np.full(len(count), part), count.cumsum() - count, fees.cumsum() - fees, count.copy())


def gather(parts: Sequence[Nodes], places: Places, pairs: Ints, target: Floats) -> Trees:
    """Return the trees at these places, in the order of the objects."""
    count = places.nodes.copy()
    trees = Trees(count, target, new_nodes(int(count.sum()), int((count * pairs).sum())))
    for part, nodes in enumerate(parts):
        _copy_trees(part, nodes, places, pairs, trees.nodes)
    return trees


@kernel
def _copy_trees(part: int, source: Nodes, places: Places, pairs: Ints, copy: Nodes) -> None:
    node = fee = 0
    for obj in range(len(pairs)):
        count = places.nodes[obj]
        if places.part[obj] == part:
            for at in range(count):
                old = places.first_node[obj] + at
                copy.case[node + at], copy.cache[node + at] = source.case[old], source.cache[old]
                copy.copy_price[node + at] = source.copy_price[old]
            old_fees, new_fees = source.fees[places.first_fee[obj] :], copy.fees[fee:]
            for at in range(count * pairs[obj]):
                new_fees[at] = old_fees[at]
        node, fee = node + count, fee + count * pairs[obj]


@inlined
def is_recording(recorder: Recorder) -> bool:
    return len(recorder.nodes.case) > 0


@inlined
def is_full(recorder: Recorder, pairs: int) -> bool:
    """Return whether there is no room for another node of an object with this many demand pairs."""
    return is_recording(recorder) and recorder.counts[ROOM] < WORDS_PER_NODE + pairs


@inlined
def branch_words(nodes: int, pairs: int) -> int:
    """Return the 4-byte words of a tree with this many nodes, without its root."""
    return max(nodes - 1, 0) * (WORDS_PER_NODE + pairs)


@inlined
def start_tree(recorder: Recorder, places: Places, obj: int, pairs: int) -> None:
    """Begin an object's tree. It may use the room of the one that it is to replace."""
    if is_recording(recorder):
        recorder.counts[FIRST_NODE] = recorder.counts[NODES]
        recorder.counts[ROOM] += branch_words(places.nodes[obj], pairs)


@inlined
def record_node(recorder: Recorder, case: int, copy_price: float, fees: Singles, pairs: int) -> None:
    if is_recording(recorder):
        nodes, at, own_fees = (
            recorder.nodes,
            recorder.counts[NODES],
            recorder.nodes.fees[recorder.counts[FEES] :],
        )
        nodes.case[at], nodes.cache[at], nodes.copy_price[at] = case, NO_BRANCH, copy_price
        for j in range(pairs):
            own_fees[j] = fees[j]
        recorder.counts[NODES] += 1
        recorder.counts[FEES] += pairs
        recorder.counts[ROOM] -= (WORDS_PER_NODE + pairs) * (case != ROOT_CASE)


@inlined
def record_branch(recorder: Recorder, cache: int) -> int:
    """Note that the last node branches on this cache, and return its case without a copy there."""
    if is_recording(recorder):
        recorder.nodes.cache[recorder.counts[NODES] - 1] = cache
    return int(2 * (recorder.counts[NODES] - 1 - recorder.counts[FIRST_NODE]))


@inlined
def end_tree(recorder: Recorder, places: Places, obj: int, pairs: int, is_better: bool) -> None:
    """Make the new tree the object's if it is better than the old one, and otherwise drop it."""
    if is_recording(recorder):
        counts = recorder.counts
        nodes = counts[NODES] - counts[FIRST_NODE]
        if is_better:
            places.part[obj], places.first_node[obj] = recorder.part, counts[FIRST_NODE]
            places.first_fee[obj], places.nodes[obj] = counts[FEES] - nodes * pairs, nodes
        else:
            counts[ROOM] += branch_words(nodes, pairs) - branch_words(places.nodes[obj], pairs)
            counts[NODES] -= nodes
            counts[FEES] -= nodes * pairs
