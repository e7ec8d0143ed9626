"""A thread pool that runs a kernel over all objects in parallel.

Each solve has threads of its own, because a pool that outlives a call does not survive a worker's fork.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numba import types

from cacheplace.arrays import Ints
from cacheplace.kernels.jit import inlined, intrinsic
from cacheplace.kernels.simd import padded_array

Item = TypeVar("Item")
Output = TypeVar("Output")

# There are enough batches that threads finish together, and few enough that they seldom contend for one.
NUM_BATCHES = 2048
# Batches hold equal work. An object counts as its demand pairs, plus this many for its fixed cost. Tuned.
OBJECT_OVERHEAD_PAIRS = 8


class BatchQueue(NamedTuple):
    """The batches that threads take in turn. Batch b is the objects from starts[b] up to ends[b].

    `next_batch` is an atomic counter, and `halt` is set when kernels should return. Each is one cell.
    """

    starts: Ints
    ends: Ints
    next_batch: Ints
    halt: Ints


class ThreadPool:
    """A pool of `size` threads, of which the caller's is one. Leaving its `with` block sets `halt`."""

    def __init__(self, size: int, demand_indptr: Ints, halt: Ints) -> None:
        self.size = size
        self.halt = halt
        self._pool = ThreadPoolExecutor(max(size - 1, 1), "cacheplace")
        # Batch b is the objects from batch_indptr[b] up to batch_indptr[b + 1].
        self.batch_indptr = _split_into_batches(demand_indptr)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.halt[0] = 1
        self._pool.shutdown(cancel_futures=True)

    def for_other_objects(self, demand_indptr: Ints) -> Self:
        """Return the same threads, with batches for another set of objects."""
        other = copy.copy(self)
        other.batch_indptr = _split_into_batches(demand_indptr)
        return other

    def for_each_object(
        self,
        kernel: Callable[..., object],
        workspaces: Sequence[object],
        *arguments: object,
        batches: slice | Ints = slice(None),
    ) -> None:
        """Run kernel(queue, workspace, *arguments) on each thread, with a workspace of its own, and wait.

        The kernel gets its objects from `take_batch`. `batches` selects a part of the objects.
        """
        queue = BatchQueue(
            self.batch_indptr[:-1][batches].copy(),
            self.batch_indptr[1:][batches].copy(),
            padded_array(1, np.int64),
            self.halt,
        )
        self.map(lambda workspace: kernel(queue, workspace, *arguments), workspaces[: len(queue.starts)])

    def map(self, function: Callable[[Item], Output], items: Iterable[Item]) -> list[Output]:
        """Return the function's output for each item, in order. The calling thread works too."""
        tasks = list(enumerate(items))
        waiting, outputs = iter(tasks), {}

        def work() -> None:
            for at, item in waiting:
                outputs[at] = function(item)

        futures = [self._pool.submit(work) for _ in range(min(self.size, len(tasks)) - 1)]
        work()
        for future in wait([future for future in futures if not future.cancel()]).done:
            future.result()
        return [outputs[at] for at, _ in tasks]


def _split_into_batches(demand_indptr: Ints) -> Ints:
    work = demand_indptr + OBJECT_OVERHEAD_PAIRS * np.arange(len(demand_indptr))
    return np.unique(np.searchsorted(work, np.linspace(0, work[-1], NUM_BATCHES + 1)))


@intrinsic
def _fetch_and_add(_: Any, cell: Any, amount: Any) -> Any:
    """Add to the cell atomically, and return its value from before."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = context.make_array(cell)(context, builder, values[0]).data
        return builder.atomic_rmw("add", address, values[1], "monotonic")

    return types.int64(cell, types.int64), generate


@intrinsic
def is_set(_: Any, flag: Any) -> Any:
    """Return whether another thread has set this cell. A plain read could be hoisted out of its loop."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load_atomic(context.make_array(flag)(context, builder, *values).data, "monotonic", 8)
        return builder.icmp_signed("!=", value, value.type(0))

    return types.boolean(flag), generate


@inlined
def take_batch(queue: BatchQueue) -> range:
    """Return the next batch of objects, which is empty when none is left."""
    batch = _fetch_and_add(queue.next_batch, 1)
    if batch >= len(queue.starts):
        return range(0, 0)
    return range(queue.starts[batch], queue.ends[batch])
