"""Threads that share out the objects.

Each solve has threads of its own, because a pool that outlives a call does not survive a worker's fork.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numba import types

from cacheplace.arrays import Ints
from cacheplace.kernels.jit import inlined, intrinsic
from cacheplace.kernels.simd import padded_array

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# Enough that threads finish together, and few enough that they seldom meet at the queue.
BATCHES = 2048


class BatchQueue(NamedTuple):
    """Batch b is the objects from starts[b] up to ends[b]. `taken` and `halt` are one cell each."""

    starts: Ints
    ends: Ints
    taken: Ints
    halt: Ints


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ThreadPool:
    def __init__(self, size: int, demand_indptr: Ints, halt: Ints) -> None:
        self.size = size
        self.halt = halt
        self._pool = ThreadPoolExecutor(max(size - 1, 1), "cacheplace")
        work = demand_indptr + 8 * np.arange(len(demand_indptr))
        self._starts = np.unique(np.searchsorted(work, np.linspace(0, work[-1], BATCHES + 1)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.halt[0] = 1
        self._pool.shutdown(cancel_futures=True)

    def for_each_object(
        self,
        kernel: Callable[..., object],
        workspaces: Sequence[object],
        *arguments: object,
        batches: slice = slice(None),
    ) -> None:
        """Run kernel(queue, desk, *arguments) on each thread, with a desk of its own, until all is done."""
        queue = BatchQueue(
            self._starts[:-1][batches].copy(),
            self._starts[1:][batches].copy(),
            padded_array(1, np.int64),
            self.halt,
        )
        self.map(lambda workspace: kernel(queue, workspace, *arguments), workspaces[: len(queue.starts)])

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        """The function's answer for each item, in order. The calling thread works too."""
        tasks = list(enumerate(items))
        waiting, answers = iter(tasks), {}

        def work() -> None:
            for at, item in waiting:
                answers[at] = function(item)

        helpers = [self._pool.submit(work) for _ in range(min(self.size, len(tasks)) - 1)]
        work()
        for helper in wait([helper for helper in helpers if not helper.cancel()]).done:
            helper.result()
        return [answers[at] for at, _ in tasks]


@intrinsic
def _fetch_and_add(_: Any, cell: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = context.make_array(cell)(context, builder, values[0]).data
        return builder.atomic_rmw("add", address, values[1], "monotonic")

    return types.int64(cell, types.int64), generate


@intrinsic
def is_set(_: Any, flag: Any) -> Any:
    """Whether another thread has set this cell. A plain read could be hoisted out of its loop."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load_atomic(context.make_array(flag)(context, builder, *values).data, "monotonic", 8)
        return builder.icmp_signed("!=", value, value.type(0))

    return types.boolean(flag), generate


@inlined
def take_batch(queue: BatchQueue) -> range:
    """The next batch of objects; an empty one when none is left."""
    batch = _fetch_and_add(queue.taken, 1)
    if batch >= len(queue.starts):
        return range(0, 0)
    return range(queue.starts[batch], queue.ends[batch])
