"""The solvers that the benchmark compares: cacheplace, greedy, HiGHS and PDLP. Each trial is a process."""

import math
import multiprocessing
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from cacheplace.arrays import Floats
from cacheplace.machine import available_cores
from cacheplace.model.archive import unpack
from cacheplace.model.problem import Problem, ProblemData, pair_objects
from cacheplace.optimize.driver import solve_problem
from cacheplace.optimize.methods.auction.greedy import fill_greedily
from cacheplace.optimize.state.context import start_solve
from cacheplace.optimize.warmup import warm_up
from cacheplace.schema import Options, Progress

# Beyond this, the plain integer program needs more memory than a small machine has.
MAX_COLUMNS = 2_000_000
# A tenth of the gap that the benchmark asks of cacheplace.
PDLP_TOLERANCE = 1e-4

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
    result, *_ = solve_problem(problem, options, on_progress=history.append, threads=threads)
    return [*history, _progress(result.phi, result.lower_bound, result.seconds)]


def with_greedy(problem: Problem) -> list[Progress]:
    """Run lazy greedy, on the same kernels as cacheplace. It proves no bound."""
    with start_solve(problem.data, Options(time_limit=1e6), threads=1) as context:
        placement = problem.data.pinned.copy()
        fill_greedily(context, placement)
        return [_progress(context.incumbent.offer(placement), 0, context.stop.seconds)]


class Program(NamedTuple):
    """The textbook program: minimise constant + cost · v, where rows · v ≤ limit and 0 ≤ v ≤ 1.

    The first variables say which copies are held, and the others which cache serves each demand pair.
    """

    constant: float
    cost: Floats
    is_integer: Floats
    rows: sparse.coo_array
    limit: Floats


def textbook_program(data: ProblemData) -> Program | None:
    """Return the program in terms of the savings over the origin, or None if it is too large."""
    caches, objects, pairs = len(data.capacity), len(data.size), len(data.rate)
    if caches * pairs > MAX_COLUMNS:
        return None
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
    return Program(
        constant=float(data.rate @ data.origin[data.client]),
        cost=np.r_[np.zeros(caches * objects), -saving[pair, cache]],
        is_integer=np.r_[np.ones(caches * objects), 0 * ones],
        rows=sparse.block_array(rows),
        limit=np.r_[np.ones(pairs), 0 * ones, data.capacity],
    )


def with_milp(problem: Problem, seconds: float) -> list[Progress]:
    """Solve the textbook program with HiGHS."""
    started = time.monotonic()
    if (program := textbook_program(problem.data)) is None:
        return []
    answer = optimize.milp(
        program.cost,
        integrality=program.is_integer,
        bounds=(0, 1),
        constraints=(program.rows, -np.inf, program.limit),
        options={"time_limit": seconds, "mip_rel_gap": 0},
    )
    if answer.x is None:
        return []
    bound = max(program.constant + answer.mip_dual_bound, 0)
    return [_progress(program.constant + answer.fun, bound, time.monotonic() - started)]


def with_pdlp(problem: Problem, seconds: float) -> list[Progress]:
    """Solve the program's linear relaxation with PDLP. That gives a bound, and no placement."""
    # Only this trial's process loads OR-Tools, so that the memory of the others does not include it.
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp

    started = time.monotonic()
    if (program := textbook_program(problem.data)) is None:
        return []
    relaxation = pdlp.QuadraticProgram()
    relaxation.objective_vector, relaxation.objective_offset = program.cost, program.constant
    relaxation.constraint_matrix = sparse.csc_matrix(program.rows)
    relaxation.constraint_lower_bounds = np.full(len(program.limit), -np.inf)
    relaxation.constraint_upper_bounds = program.limit
    relaxation.variable_lower_bounds = np.zeros(len(program.cost))
    relaxation.variable_upper_bounds = np.ones(len(program.cost))
    parameters = solvers_pb2.PrimalDualHybridGradientParams(num_threads=available_cores())
    parameters.termination_criteria.time_sec_limit = seconds
    tolerances = parameters.termination_criteria.simple_optimality_criteria
    tolerances.eps_optimal_relative = tolerances.eps_optimal_absolute = PDLP_TOLERANCE
    # Any multipliers give a valid bound, however far PDLP has got.
    multipliers = np.maximum(-pdlp.primal_dual_hybrid_gradient(relaxation, parameters).dual_solution, 0)
    reduced_cost = program.cost + program.rows.T @ multipliers
    bound = program.constant + np.minimum(reduced_cost, 0).sum() - multipliers @ program.limit
    return [_progress(program.constant, max(bound, 0), time.monotonic() - started)]


def _progress(phi: float, bound: float, seconds: float) -> Progress:
    return Progress(phi=phi, lower_bound=bound, gap=1 - bound / phi, seconds=seconds)
