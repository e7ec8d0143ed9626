"""A binary min-heap in arrays of fixed length, for kernels."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.kernels.jit import inlined
from cacheplace.kernels.simd import padded_array


class Heap(NamedTuple):
    """The first `length[0]` entries of `key` and `item`, in heap order."""

    key: Floats
    item: Ints
    length: Ints  # one cell


def new_heap(max_length: int) -> Heap:
    return Heap(np.empty(max_length), np.empty(max_length, np.int64), padded_array(1, np.int64))


@inlined
def min_key(heap: Heap) -> float:
    """Return the lowest key, or infinity if the heap is empty."""
    return float(heap.key[0]) if heap.length[0] else np.inf


@inlined
def push(heap: Heap, key: float, item: int) -> None:
    """Add an item. The caller must know that the heap is not full."""
    at = heap.length[0]
    heap.length[0] += 1
    while at > 0:
        parent = (at - 1) >> 1
        if heap.key[parent] <= key:
            break
        heap.key[at], heap.item[at] = heap.key[parent], heap.item[parent]
        at = parent
    heap.key[at], heap.item[at] = key, item


@inlined
def pop(heap: Heap) -> int:
    """Remove and return the item with the lowest key. The heap must not be empty."""
    first = int(heap.item[0])
    heap.length[0] -= 1
    last = heap.length[0]
    at = 0
    while 2 * at + 1 < last:
        child = 2 * at + 1
        child += heap.key[child + 1] < heap.key[child]
        if heap.key[last] <= heap.key[child]:
            break
        heap.key[at], heap.item[at] = heap.key[child], heap.item[child]
        at = child
    heap.key[at], heap.item[at] = heap.key[last], heap.item[last]
    return first
