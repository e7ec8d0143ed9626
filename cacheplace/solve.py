"""Instance in, certified placement out."""

from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

from cacheplace.arrays import Bits
from cacheplace.building import build_problem
from cacheplace.duals import DualValues
from cacheplace.errors import Fault, InvalidInputError
from cacheplace.keeping import keep_what_is_there
from cacheplace.problem import Problem
from cacheplace.reading import parse
from cacheplace.report import progress, report
from cacheplace.run import Run, Steps, start_run
from cacheplace.schema import Instance, Options, Progress, Result
from cacheplace.solution import Solution
from cacheplace.solvers.auction import auction
from cacheplace.solvers.auto import auto
from cacheplace.solvers.exact import exact
from cacheplace.solvers.glauber import glauber
from cacheplace.solvers.start import offer_start
from cacheplace.warmup import warm_up

METHODS: dict[str, Callable[[Run], Steps]] = {
    "auto": auto,
    "auction": auction,
    "glauber": glauber,
    "exact": exact,
}


def solve(
    instance: Instance | Mapping[str, Any],
    options: Options | Mapping[str, Any] | None = None,
    *,
    on_progress: Callable[[Progress], None] | None = None,
    cancelled: Callable[[], bool] | None = None,
    threads: int | None = None,
) -> Solution:
    """Find a placement, and prove how close to the best it is.

    `on_progress` is called in this thread, once there is a placement. `cancelled` is polled from another
    thread; when it returns true, the best so far is returned. `threads` is every core if left out.

    Raises `InvalidInputError` for bad input, and `SolveError` if there is no placement to return.
    """
    options = options if isinstance(options, Options) else parse(Options, options or {})
    if threads is not None and threads < 1:
        raise InvalidInputError([Fault("threads", f"is {threads}, but must be at least 1")])
    problem = build_problem(
        instance if isinstance(instance, Instance) else parse(Instance, instance), options.start
    )
    warm_up()
    result, duals = solve_problem(
        problem, options, on_progress=on_progress, cancelled=cancelled, threads=threads
    )
    return Solution._of(problem, result, duals)


def solve_problem(
    problem: Problem,
    options: Options,
    *,
    on_progress: Callable[[Progress], None] | None = None,
    on_placement: Callable[[Bits], None] | None = None,
    cancelled: Callable[[], bool] | None = None,
    threads: int | None = None,
) -> tuple[Result, DualValues]:
    """`on_placement` gets each better placement, in an array that is never changed afterwards."""
    with start_run(problem.model, options, cancelled, threads) as run:
        run.best.on_placement = on_placement
        offer_start(run)
        with closing(METHODS[options.method](run)) as steps:
            for _ in steps:
                if on_progress is not None and run.best.placement is not None:
                    on_progress(progress(run))
                if run.is_over():
                    break
        keep_what_is_there(run)
        return report(problem, run, run.method)
