"""The solvers that the benchmark compares: cacheplace, greedy and a MILP. Each trial has its own process."""

import math
import multiprocessing
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from cacheplace.model.archive import unpack
from cacheplace.model.problem import Problem, pair_objects
from cacheplace.optimize.driver import solve_problem
from cacheplace.optimize.methods.auction.greedy import fill_greedily
from cacheplace.optimize.state.context import start_solve
from cacheplace.optimize.warmup import warm_up
from cacheplace.schema import Options, Progress

# Beyond this, the plain integer program needs more memory than a small machine has.
MAX_COLUMNS = 2_000_000

Contender = Callable[[Problem], list[Progress]]


class Trial(NamedTuple):
    """The progress at each report, and the peak memory of the whole process."""

    history: list[Progress]
    megabytes: float

    def seconds_to(self, gap: float) -> float:
        return next((step.seconds for step in self.history if step.gap <= gap), math.inf)


def trial(contender: Contender, packed: bytes, give_up_after: float = 3600) -> Trial | None:
    """Run a solver on a packed problem in a new process. Return None if there was no answer in time."""
    results, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("spawn").Process(
        target=_run_trial, args=(contender, packed, sender)
    )
    process.start()
    outcome: Trial | None = results.recv() if results.poll(give_up_after) else None
    process.kill()
    process.join()
    return outcome if outcome and outcome.history else None


def _run_trial(contender: Contender, packed: bytes, sender: Connection) -> None:
    warm_up()
    history = contender(unpack(Problem, packed))
    # getrusage will not do, since its peak is inherited from the parent.
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    sender.send(Trial(history, int(kilobytes) / 1e3))


def with_cacheplace(problem: Problem, options: Options, threads: int | None = None) -> list[Progress]:
    history: list[Progress] = []
    result, _ = solve_problem(problem, options, on_progress=history.append, threads=threads)
    return [*history, _progress(result.phi, result.lower_bound, result.seconds)]


def with_greedy(problem: Problem) -> list[Progress]:
    """Run lazy greedy, on the same kernels as cacheplace. It proves no bound."""
    with start_solve(problem.data, Options(time_limit=1e6), threads=1) as context:
        placement = problem.data.pinned.copy()
        fill_greedily(context, placement)
        return [_progress(context.incumbent.offer(placement), 0, context.stop.seconds)]


def with_milp(problem: Problem, seconds: float) -> list[Progress]:
    """Solve the textbook MILP with HiGHS, in terms of the savings over the origin.

    The variables x say which copies are held, and the variables y say which cache serves each demand pair.
    """
    data = problem.data
    started = time.monotonic()
    caches, objects, pairs = len(data.capacity), len(data.size), len(data.rate)
    if caches * pairs > MAX_COLUMNS:
        return []
    saving = data.rate[:, None] * (data.origin[:, None] - data.access)[data.client]
    pair, cache = np.nonzero(saving > 0)
    links = np.arange(len(pair))
    ones = np.ones(len(pair))
    copy = cache * objects + pair_objects(data)[pair]
    rows = [
        [None, sparse.coo_array((ones, (pair, links)), (pairs, len(pair)))],
        [
            sparse.coo_array((-ones, (links, copy)), (len(pair), caches * objects)),
            sparse.eye_array(len(pair)),
        ],
        [sparse.kron(sparse.eye_array(caches), data.size[None]), None],
    ]
    uncached = float(data.rate @ data.origin[data.client])
    answer = optimize.milp(
        np.r_[np.zeros(caches * objects), -saving[pair, cache]],
        integrality=np.r_[np.ones(caches * objects), 0 * ones],
        bounds=(0, 1),
        constraints=(sparse.block_array(rows), -np.inf, np.r_[np.ones(pairs), 0 * ones, data.capacity]),
        options={"time_limit": seconds, "mip_rel_gap": 0},
    )
    if answer.x is None:
        return []
    return [
        _progress(uncached + answer.fun, max(uncached + answer.mip_dual_bound, 0), time.monotonic() - started)
    ]


def _progress(phi: float, bound: float, seconds: float) -> Progress:
    return Progress(phi=phi, lower_bound=bound, gap=1 - bound / phi, seconds=seconds)
