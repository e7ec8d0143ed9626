"""The queues that eviction policies keep, as circular doubly linked lists in one array.

A cache keeps only what its own site requests, so each pair of the trace needs one node, and a request needs
no hashing and no allocation. Node p is pair p, and the heads of the queues come after the pairs.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cacheplace.arrays import Floats, Indices
from cacheplace.demand.prefetch import LOOKAHEAD, prefetch
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.simulate.routing import Topology

# A node repeats what the topology says of its pair, so that a request reads one place in memory.
_NODE = np.dtype(
    [
        ("older", np.uint32),
        ("newer", np.uint32),
        ("obj", np.uint32),
        ("site", np.uint32),
        ("size", np.float64),
    ],
    align=True,
)
Nodes = NDArray[np.void]
# A pair that is in no queue has this as its link to the newer node.
_UNLINKED = 2**32 - 1
# A queue's size is a running sum, so fractional sizes leave rounding in it. A limit gives way by this share,
# which is far more than the solver's SIZE_ALLOWANCE because the sum may have millions of terms.
_FRACTIONAL_SIZE_ALLOWANCE = 1e-9


class Queues(NamedTuple):
    """Some queues, of which a pair is in at most one."""

    nodes: Nodes
    # By queue: the total size of its objects.
    used: Floats


def empty_queues(topology: Topology, queues: int) -> Queues:
    """Return this many queues for the topology's pairs."""
    nodes = np.empty(len(topology.pair_site) + queues, _NODE)
    _fill(topology, nodes)
    return Queues(nodes, np.zeros(queues))


def size_allowance(topology: Topology) -> float:
    """Return the share by which a limit on a queue's size gives way. It is 0 for whole sizes."""
    return 0.0 if (np.floor(topology.size) == topology.size).all() else _FRACTIONAL_SIZE_ALLOWANCE


@inlined
def head(queues: Queues, queue: int) -> int:
    """Return the node that comes before a queue's oldest pair and after its newest."""
    return np.uint32(len(queues.nodes) - len(queues.used) + queue)  # type: ignore[return-value]


@inlined
def newer(queues: Queues, node: int) -> int:
    following: int = queues.nodes[node]["newer"]
    return following


@inlined
def oldest(queues: Queues, queue: int) -> int:
    return newer(queues, head(queues, queue))


@inlined
def is_empty(queues: Queues, queue: int) -> bool:
    return oldest(queues, queue) == head(queues, queue)


@inlined
def is_queued(queues: Queues, pair: int) -> bool:
    return newer(queues, pair) != _UNLINKED


@inlined
def describe(queues: Queues, pair: int) -> tuple[int, int, float]:
    """Return a pair's object, its site and its size."""
    node = queues.nodes[pair]
    return node["obj"], node["site"], node["size"]


@inlined
def push(queues: Queues, queue: int, pair: int) -> None:
    """Add a pair that is in no queue to this one, as its newest."""
    _link(queues.nodes, head(queues, queue), pair)
    queues.used[np.uint64(queue)] += queues.nodes[pair]["size"]


@inlined
def remove(queues: Queues, queue: int, pair: int) -> None:
    """Take a pair out of its queue."""
    _unlink(queues.nodes, pair)
    queues.nodes[pair]["newer"] = _UNLINKED
    queues.used[np.uint64(queue)] -= queues.nodes[pair]["size"]


@inlined
def pop(queues: Queues, queue: int) -> int:
    """Take the oldest pair out of a queue that is not empty, and return it."""
    pair = oldest(queues, queue)
    remove(queues, queue, pair)
    # The next pop writes to this node.
    prefetch(queues.nodes, newer(queues, oldest(queues, queue)))
    return pair


@inlined
def make_newest(queues: Queues, queue: int, pair: int) -> None:
    """Move a pair to the newest end of its queue."""
    _unlink(queues.nodes, pair)
    _link(queues.nodes, head(queues, queue), pair)


@inlined
def prefetch_rows(queues: Queues, pairs: Indices, row: int) -> None:
    """Ask for the node of a later row, and for the neighbours of a node that was asked for earlier."""
    if row + 2 * LOOKAHEAD < len(pairs):
        far, near = pairs[np.uint64(row + 2 * LOOKAHEAD)], pairs[np.uint64(row + LOOKAHEAD)]
        prefetch(queues.nodes, far)
        # A node may lie across two cache lines.
        prefetch(queues.nodes, far + 1)
        # A pair that is in no queue asks for node 0, which saves a branch that is hard to predict.
        queued = is_queued(queues, near)
        prefetch(queues.nodes, queues.nodes[near]["older"] * queued)
        prefetch(queues.nodes, queues.nodes[near]["newer"] * queued)


@kernel
def _fill(topology: Topology, nodes: Nodes) -> None:
    pairs = len(topology.pair_site)
    for pair in range(pairs):
        node, obj = nodes[pair], topology.pair_object[pair]
        node["older"] = node["newer"] = _UNLINKED
        node["obj"], node["site"], node["size"] = obj, topology.pair_site[pair], topology.size[obj]
    for at in range(pairs, len(nodes)):
        nodes[at]["older"] = nodes[at]["newer"] = at


@inlined
def _link(nodes: Nodes, head: int, node: int) -> None:
    newest = nodes[head]["older"]
    nodes[node]["older"], nodes[node]["newer"] = newest, head
    nodes[newest]["newer"] = nodes[head]["older"] = node


@inlined
def _unlink(nodes: Nodes, node: int) -> None:
    before, after = nodes[node]["older"], nodes[node]["newer"]
    nodes[before]["newer"], nodes[after]["older"] = after, before
