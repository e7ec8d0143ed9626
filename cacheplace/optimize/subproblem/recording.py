"""The record of each object's branch and bound, from which a proof is written.

A node is recorded once its fees are evaluated. It has the case that it replaces, the cache on which it
branches, μ and its fees. The cases of node n are 2n, without a copy in that cache, and 2n + 1, with one.

Only the root's fees are stored as they are. Below it, a fee is the root's plus step × code × |code|, with a
code of one byte. The search rounds its fees in that way before it evaluates them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cacheplace.arrays import Floats, Ints, Singles
from cacheplace.kernels.jit import inlined, kernel, routine
from cacheplace.kernels.simd import padded_array
from cacheplace.model.proof_size import BYTES_PER_NODE

ROOT_CASE = NO_BRANCH = -1
MAX_CODE = 127
# A smaller step is raised to this, so that one can divide by it in float32.
MIN_STEP = 1e-30
# The entries of `Recorder.counts`.
NODES, FEES, CODES, FIRST_NODE, ROOM = range(5)


class Nodes(NamedTuple):
    """The nodes of some trees, one after another, the roots' fees, and the codes of the others."""

    case: NDArray[np.int32]
    cache: NDArray[np.int32]
    step: Singles
    copy_price: Floats
    fees: Singles
    codes: NDArray[np.int8]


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
    first_code: Ints
    nodes: Ints


class Recorder(NamedTuple):
    """Where one thread records. Its arrays are empty if it is off."""

    part: int
    nodes: Nodes
    # The nodes, fees and codes so far, the first node of the present tree, and the bytes that are left for
    # branching.
    counts: Ints


def new_nodes(count: int, fees: int, codes: int) -> Nodes:
    """Return space for nodes. It takes memory only where it is written."""
    case, cache, step = np.empty(count, np.int32), np.empty(count, np.int32), np.zeros(count, np.float32)
    return Nodes(case, cache, step, np.empty(count), np.empty(fees, np.float32), np.empty(codes, np.int8))


def new_recorder(part: int = 0, nodes: Nodes | None = None, room: int = 0) -> Recorder:
    counts = padded_array(ROOM + 1, np.int64)
    counts[ROOM] = room
    return Recorder(part, nodes or new_nodes(0, 0, 0), counts)


def _lengths(nodes: Ints, pairs: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the nodes, fees and codes of each tree."""
    return nodes, (nodes > 0) * pairs, np.maximum(nodes - 1, 0) * pairs


def places_of(part: int, trees: Trees, pairs: Ints) -> Places:
    """Return where the trees are within their own nodes. `pairs` is the number of each object's."""
    node, fee, code = (length.cumsum() - length for length in _lengths(trees.sizes, pairs))
    return Places(np.full(len(pairs), part), node, fee, code, trees.sizes.copy())


def gather(parts: Sequence[Nodes], places: Places, pairs: Ints, target: Floats) -> Trees:
    """Return the trees at these places, in the order of the objects."""
    totals = (int(length.sum()) for length in _lengths(places.nodes, pairs))
    trees = Trees(places.nodes.copy(), target, new_nodes(*totals))
    new_places = places_of(0, trees, pairs)
    for part, nodes in enumerate(parts):
        _copy_trees(part, nodes, places, pairs, trees.nodes, new_places)
    return trees


@kernel
def _copy_trees(part: int, source: Nodes, old: Places, pairs: Ints, copy: Nodes, new: Places) -> None:
    for obj in range(len(pairs)):
        if old.part[obj] != part or not old.nodes[obj]:
            continue
        for at in range(old.nodes[obj]):
            here, there = old.first_node[obj] + at, new.first_node[obj] + at
            copy.case[there], copy.cache[there] = source.case[here], source.cache[here]
            copy.step[there], copy.copy_price[there] = source.step[here], source.copy_price[here]
        old_fees, new_fees = source.fees[old.first_fee[obj] :], copy.fees[new.first_fee[obj] :]
        for at in range(pairs[obj]):
            new_fees[at] = old_fees[at]
        old_codes, new_codes = source.codes[old.first_code[obj] :], copy.codes[new.first_code[obj] :]
        for at in range((old.nodes[obj] - 1) * pairs[obj]):
            new_codes[at] = old_codes[at]


@inlined
def is_recording(recorder: Recorder) -> bool:
    return len(recorder.nodes.case) > 0


@inlined
def is_full(recorder: Recorder, pairs: int) -> bool:
    """Return whether there is no room for another node of an object with this many demand pairs."""
    return is_recording(recorder) and recorder.counts[ROOM] < BYTES_PER_NODE + pairs


@inlined
def _branch_bytes(nodes: int, pairs: int) -> int:
    """Return the size of a tree with this many nodes, without its root."""
    return max(nodes - 1, 0) * (BYTES_PER_NODE + pairs)


@inlined
def start_tree(recorder: Recorder, places: Places, obj: int, copy_price: float, fees: Singles) -> None:
    """Begin an object's tree with its root. It may use the room of the one that it is to replace."""
    if is_recording(recorder):
        counts, root_fees = recorder.counts, recorder.nodes.fees[recorder.counts[FEES] :]
        counts[FIRST_NODE] = counts[NODES]
        counts[ROOM] += _branch_bytes(places.nodes[obj], len(fees))
        for j in range(len(fees)):
            root_fees[j] = fees[j]
        _append(recorder, ROOT_CASE, copy_price)


@routine
def round_fees(recorder: Recorder, fees: Singles) -> None:
    """Change a node's fees to the nearest that codes can stand for, and write those for the next node."""
    nodes, counts = recorder.nodes, recorder.counts
    root_fees, codes = nodes.fees[counts[FEES] :], nodes.codes[counts[CODES] :]
    # Floats that are not negative have the order of their bits, and a maximum of integers is vectorised.
    largest: Any = np.int32(0)
    for j in range(len(fees)):
        largest = max(largest, np.float32(abs(fees[j] - root_fees[j])).view(np.int32))
    step = np.float32(max(float(np.int32(largest).view(np.float32)) / MAX_CODE**2, MIN_STEP))
    nodes.step[counts[NODES]], per_step = step, np.float32(1) / step
    for j in range(len(fees)):
        change = fees[j] - root_fees[j]
        code = np.rint(np.sqrt(abs(change) * per_step))
        code = -code if change < 0 else code
        codes[j] = np.int32(code)
        fees[j] = max(root_fees[j] + step * (code * abs(code)), np.float32(0))


@inlined
def record_node(recorder: Recorder, case: int, copy_price: float, pairs: int) -> None:
    """Add a node with the codes that `round_fees` wrote last."""
    if is_recording(recorder):
        _append(recorder, case, copy_price)
        recorder.counts[CODES] += pairs
        recorder.counts[ROOM] -= BYTES_PER_NODE + pairs


@inlined
def _append(recorder: Recorder, case: int, copy_price: float) -> None:
    nodes, at = recorder.nodes, recorder.counts[NODES]
    nodes.case[at], nodes.cache[at], nodes.copy_price[at] = case, NO_BRANCH, copy_price
    recorder.counts[NODES] += 1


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
        first_code = counts[CODES] - (nodes - 1) * pairs
        if is_better:
            places.part[obj], places.nodes[obj] = recorder.part, nodes
            places.first_node[obj], places.first_code[obj] = counts[FIRST_NODE], first_code
            places.first_fee[obj] = counts[FEES]
            counts[FEES] += pairs
        else:
            counts[ROOM] += _branch_bytes(nodes, pairs) - _branch_bytes(places.nodes[obj], pairs)
            counts[NODES], counts[CODES] = counts[FIRST_NODE], first_code
