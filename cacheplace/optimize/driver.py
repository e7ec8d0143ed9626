"""The entry point of the solver, which takes an instance and returns a certified placement."""

from collections.abc import Callable, Mapping
from typing import Any

from cacheplace.arrays import Bits
from cacheplace.errors import Fault, InvalidInputError
from cacheplace.inputs.building import build_problem
from cacheplace.inputs.memory import rejecting_memory_errors
from cacheplace.inputs.npz.instance import ArrayInstance
from cacheplace.inputs.reading import parse
from cacheplace.model.outcome import Outcome
from cacheplace.model.partition import count_shards
from cacheplace.model.problem import Problem
from cacheplace.optimize.distributed.array_store import ArrayStore
from cacheplace.optimize.distributed.chains import solve_with_chains, uses_chains
from cacheplace.optimize.distributed.host import start_without_objects
from cacheplace.optimize.distributed.sharded_solve import ShardedSolve, split
from cacheplace.optimize.distributed.source import MemorySource
from cacheplace.optimize.methods.auction.method import auction
from cacheplace.optimize.methods.auto import auto
from cacheplace.optimize.methods.exact.method import exact
from cacheplace.optimize.methods.glauber.method import glauber
from cacheplace.optimize.methods.start import offer_start
from cacheplace.optimize.result import finalize, finalize_shards
from cacheplace.optimize.solution import Solution
from cacheplace.optimize.state.context import SolveContext, start_solve
from cacheplace.optimize.state.steps import SolverSteps, run_until_stopped
from cacheplace.optimize.warmup import warm_up
from cacheplace.schema import Instance, Options, Progress

METHODS: dict[str, Callable[[SolveContext], SolverSteps]] = {
    "auto": auto,
    "auction": auction,
    "glauber": glauber,
    "exact": exact,
}


def solve(
    instance: Instance | ArrayInstance | Mapping[str, Any],
    options: Options | Mapping[str, Any] | None = None,
    *,
    on_progress: Callable[[Progress], None] | None = None,
    cancelled: Callable[[], bool] | None = None,
    threads: int | None = None,
) -> Solution:
    """Find a placement, and prove how close to the best it is.

    `on_progress` is called in this thread, once there is a placement. `cancelled` is polled from another
    thread; when it returns true, the best so far is returned. `threads` defaults to the number of cores.

    Raises `InvalidInputError` for bad input or input that cannot fit in memory, and
    `SolveError` if there is no placement to return.
    """
    options = options if isinstance(options, Options) else parse(Options, options or {})
    if threads is not None and threads < 1:
        raise InvalidInputError([Fault("threads", f"is {threads}, but must be at least 1")])
    if not isinstance(instance, Instance | ArrayInstance):
        instance = parse(Instance, instance)
    with rejecting_memory_errors():
        problem = build_problem(instance, options.start, to_solve=True)
        warm_up()
        outcome = solve_problem(
            problem, options, on_progress=on_progress, cancelled=cancelled, threads=threads
        )
    return Solution._of(problem, outcome)


def solve_problem(
    problem: Problem,
    options: Options,
    *,
    on_progress: Callable[[Progress], None] | None = None,
    on_placement: Callable[[Bits], None] | None = None,
    cancelled: Callable[[], bool] | None = None,
    threads: int | None = None,
) -> Outcome:
    """Solve a checked problem in this process.

    Unless it is divided, `on_placement` gets each new incumbent, in an array that never changes.
    """
    if (num_shards := count_shards(problem.data.size, problem.data.capacity, options)) > 1:
        return _solve_in_shards(problem, options, num_shards, on_progress, cancelled, threads)
    with start_solve(
        problem.data, options, cancelled=cancelled, threads=threads, on_placement=on_placement
    ) as context:
        if uses_chains(options):
            solve_with_chains(context, on_progress)
        else:
            offer_start(context)
            run_until_stopped(context, METHODS[options.method](context), on_progress)
        return finalize(problem, context)


def _solve_in_shards(
    problem: Problem,
    options: Options,
    num_shards: int,
    on_progress: Callable[[Progress], None] | None,
    cancelled: Callable[[], bool] | None,
    threads: int | None,
) -> Outcome:
    """Solve as a leader with no followers does, which gives the same result as one with any."""
    blobs: dict[str, bytes] = {}
    source, arrays = MemorySource(problem), ArrayStore(blobs)

    def drop_stale_blobs(sharded: ShardedSolve) -> None:
        for name in blobs.keys() - sharded.needed():
            del blobs[name]

    with start_without_objects(source.outline, options, cancelled, threads) as context:
        state = split(source.outline, num_shards, options.seed, arrays)
        sharded = ShardedSolve(context, source, arrays, state, drop_stale_blobs)
        sharded.begin()
        run_until_stopped(context, sharded.steps(), on_progress)
        return finalize_shards(sharded)
