"""A binary heap in fixed arrays, for kernels: the item with the lowest key comes out first."""

from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Floats, Ints
from cacheplace.kernels.jit import inlined
from cacheplace.kernels.simd import padded_array


class Heap(NamedTuple):
    key: Floats
    item: Ints
    length: Ints  # one cell


def new_heap(room: int) -> Heap:
    return Heap(np.empty(room), np.empty(room, np.int64), padded_array(1, np.int64))


@inlined
def lowest(heap: Heap) -> float:
    return float(heap.key[0]) if heap.length[0] else np.inf


@inlined
def push(heap: Heap, key: float, item: int) -> None:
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
    first = int(heap.item[0])
    heap.length[0] -= 1
    last, at = heap.length[0], 0
    while 2 * at + 1 < last:
        child = 2 * at + 1
        child += heap.key[child + 1] < heap.key[child]
        if heap.key[last] <= heap.key[child]:
            break
        heap.key[at], heap.item[at] = heap.key[child], heap.item[child]
        at = child
    heap.key[at], heap.item[at] = heap.key[last], heap.item[last]
    return first
