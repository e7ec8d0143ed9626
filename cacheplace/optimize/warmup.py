"""Compile the kernels, or load them from disk, before any clock starts.

To add a kernel, call it from one of the `STEPS`, or add a step. A step must not rely on any other, because
the first warm-up on a machine shares them out among processes.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

from cacheplace.inputs.building import build_problem
from cacheplace.model.problem import Problem, frozen
from cacheplace.optimize.game.play import Game, Player
from cacheplace.optimize.lagrangian.bound_pass import BoundPlan, compute_bound
from cacheplace.optimize.lagrangian.object_solver import ObjectSolver
from cacheplace.optimize.methods.auction.heavy_objects import FixedObjects
from cacheplace.optimize.methods.auction.imbalance import respond_to_imbalance
from cacheplace.optimize.methods.auction.load_master import build_load_master
from cacheplace.optimize.methods.auction.method import Auction
from cacheplace.optimize.methods.auction.packing import repack
from cacheplace.optimize.methods.auction.repair import make_fit, trim_to_fit
from cacheplace.optimize.methods.auction.rounding import AnnealSchedule
from cacheplace.optimize.methods.auction.warm_start import best_savings
from cacheplace.optimize.methods.decomposition.knapsack import solve_knapsack
from cacheplace.optimize.methods.decomposition.split import StepRule, new_split, set_all_terms, take_steps
from cacheplace.optimize.methods.glauber.annealer import Annealer
from cacheplace.optimize.methods.glauber.fixed_beta import FixedBetaChain
from cacheplace.optimize.methods.polish import minimize_churn
from cacheplace.optimize.parallel_compile import load_or_compile
from cacheplace.optimize.result import finalize
from cacheplace.optimize.state.context import SolveContext, serial_context, start_solve
from cacheplace.optimize.subproblem.assignment import new_assignment, update_column_costs
from cacheplace.optimize.subproblem.column_pool import new_column_pools
from cacheplace.optimize.subproblem.tree import BranchingBudget
from cacheplace.routing.sources import Sources
from cacheplace.schema import Cache, Instance, Options

# Compiling must not use up the time limit, or the later kernels would be skipped.
AMPLE_SECONDS = 1e6
# The steps reach every kernel of these packages, and no other.
PACKAGES = ("cacheplace.model.", "cacheplace.optimize.", "cacheplace.routing.")


@cache
def warm_up() -> None:
    """Take a small problem through the solver's kernels. The first time on a machine, that compiles them."""
    load_or_compile(__name__, PACKAGES)


def _instance() -> Instance:
    rng = np.random.default_rng(0)
    return Instance(
        caches=[Cache(id=str(cache), capacity=2) for cache in range(5)],
        access_cost=rng.uniform(1, 2, (5, 5)).tolist(),
        origin_cost=3,
        demand={str(client): {str(obj): 1.0 + obj % 2 for obj in range(8)} for client in range(5)},
    )


@cache
def _problem() -> Problem:
    return build_problem(_instance())


@contextmanager
def _new_solve(*, proof: bool = False) -> Iterator[SolveContext]:
    with start_solve(_problem().data, Options(time_limit=AMPLE_SECONDS, proof=proof), threads=1) as context:
        yield context


def _bound() -> None:
    """The auction also reaches this kernel, which is the slowest to compile, but only near its end."""
    with _new_solve(proof=True) as context:
        plan = BoundPlan(context.incumbent.prices, 1, 1.0, 1.0, 1.0, 0.0)
        bound, _ = compute_bound(context, new_column_pools(context.data), plan, None)
        # This kernel shares most of its routines with that one.
        context.incumbent.offer(context.data.pinned.copy())
        context.incumbent.offer_lagrangian(bound)
        unit_costs = context.resources.unit_costs(context.incumbent.prices)
        budget = BranchingBudget(1, 1.0, context.halt)
        ObjectSolver(context, context.data, 1).solve_all(unit_costs, budget, branching=False)


def _decomposition() -> None:
    with _new_solve() as context:
        split = new_split(context, context.incumbent.prices, np.ones(len(context.data.size)))
        rule = StepRule(1.0, 0.0, 1.0, 0.0)
        set_all_terms(split, rule)
        take_steps(split, rule, 1, context.halt)
        caches = split.caches
        solve_knapsack(caches.buffers, caches.profit[0], caches.size, 1.0, 1.0, 0.0, caches.old_contents)


def _auction() -> None:
    with _new_solve() as context:
        list(Auction(context).iterate())


def _load_limits() -> None:
    instance = _instance()
    instance.caches[0].max_load = 1
    with start_solve(build_problem(instance).data, Options(time_limit=AMPLE_SECONDS), threads=1) as context:
        prices, pools = np.zeros(context.data.layout.length), new_column_pools(context.data)
        tolled = context.at_prices(prices)
        context.threads.for_each_object(
            update_column_costs, [new_assignment(context.data, tolled.toll)], pools
        )
        build_load_master(tolled, pools, prices, prices, 0.0)
        fixed = FixedObjects(pools)
        fixed.fix(np.arange(1), np.arange(1))
        fixed.add_copies(tolled, prices)
        # A whole routing would also load SciPy's solvers, which is slow.
        sources = Sources(context.data, context.load_limits, context.data.pinned | 1)
        box = sources.box(np.zeros(1), np.ones(1))
        sources.list_alternatives(box, sources.price(box).choices, np.arange(1))


def _repair() -> None:
    with _new_solve() as context:
        every_object_in_one_cache = context.data.pinned | 1
        make_fit(context, every_object_in_one_cache, context.incumbent.prices)
        repack(context, context.data.pinned.copy())
        best_savings(context, every_object_in_one_cache)
        ones = np.ones(context.data.layout.length)
        schedule = AnnealSchedule(ones, ones, ones, ones, ones, 1.0)
        respond_to_imbalance(context, schedule, context.data.pinned.copy())
        trim_to_fit(context, every_object_in_one_cache)


def _glauber() -> None:
    with _new_solve() as context:
        list(Annealer(context).iterate())
        list(FixedBetaChain(context, 1.0).iterate())


def _result() -> None:
    with _new_solve() as context:
        context.incumbent.offer(context.data.pinned.copy())
        with_current = context.data._replace(current=context.data.pinned | 1)
        minimize_churn(serial_context(frozen(with_current)), context.data.pinned.copy())
        finalize(_problem(), context)


def _game() -> None:
    Game(_instance()).best_response({}, Player("0"))


# Processes take the steps in this order. The slowest to compile come first, so that all finish together.
STEPS: tuple[Callable[[], None], ...] = (
    _bound,
    _auction,
    _glauber,
    _decomposition,
    _load_limits,
    _repair,
    _result,
    _game,
)
