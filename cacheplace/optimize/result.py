"""The end of every solve, and the one place where a `Result` is made. No method reports its own figures."""

from functools import partial

import numpy as np

from cacheplace.arrays import Bits
from cacheplace.errors import SolveError
from cacheplace.model.chunks import object_chunks
from cacheplace.model.load_limits import name_limits
from cacheplace.model.outcome import Outcome
from cacheplace.model.problem import Problem
from cacheplace.model.tolerances import BOUND_ALLOWANCE, OPTIMAL_GAP
from cacheplace.optimize.distributed.merging import join_duals, join_trees
from cacheplace.optimize.distributed.shard import StoredShard
from cacheplace.optimize.distributed.sharded_solve import ShardedSolve
from cacheplace.optimize.game.equilibrium import (
    NO_GAME,
    NOT_AN_EQUILIBRIUM,
    check_placement,
    some_chunk_deviates,
)
from cacheplace.optimize.lagrangian.certificate import DualObjective, certify, evaluate_duals, hold_auction
from cacheplace.optimize.methods.polish import minimize_churn, offer_with_less_churn
from cacheplace.optimize.proof import RecordedBound, best_evidence, recorded_welfare, write_proof
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.glauber_stats import total_stats
from cacheplace.optimize.state.incumbent import Incumbent
from cacheplace.schema import Equilibrium, LimitKind, Result, StopReason


def finalize(problem: Problem, context: SolveContext) -> Outcome:
    """Polish the incumbent, raise its bound by the certificate and the equilibrium, and return the result.

    Raises `SolveError` if there is no incumbent.
    """
    incumbent, stopped_by = context.incumbent, context.stop.reason or "converged"
    if incumbent.placement is None:
        raise _no_placement_error(context)
    if incumbent.routed_costs:
        offer_with_less_churn(context, incumbent.routed_costs, incumbent.placement, incumbent.offer)
    elif minimize_churn(context, polished := incumbent.placement.copy()):
        incumbent.offer(polished)
    placement, duals = incumbent.placement, incumbent.duals(context.resources)
    dual_objective = evaluate_duals(context, duals, incumbent.prices)

    unused = context.resources.limit - context.resources.usage(placement)
    if incumbent.routed_costs:
        equilibrium = NO_GAME
    elif len(object_chunks(context.data)) > 1 and some_chunk_deviates(context, placement, unused):
        equilibrium = NOT_AN_EQUILIBRIUM
    else:
        equilibrium = check_placement(context, placement, incumbent.phi)
    result = _build_result(problem, context, stopped_by, placement, dual_objective, equilibrium)
    if not context.options.proof:
        return Outcome(result, duals)
    evidence = best_evidence(context, _recorded_by(incumbent), dual_objective, duals)
    return Outcome(result, duals, write_proof(problem, context, placement, evidence, len(duals.fees)))


def finalize_shards(solve: ShardedSolve) -> Outcome:
    """Do what `finalize` does, with each shard working on its own objects."""
    shards, context = solve.shards, solve.shards.context
    incumbent, stopped_by = context.incumbent, context.stop.reason or "converged"
    shards.map(StoredShard.drop_pools)
    if incumbent.phi == np.inf:
        shards.map(StoredShard.start_from_pins)
        if shards.offer_placement() == np.inf:
            incumbent.raise_if_infeasible()
            raise _no_placement_error(context)
    shards.start_from_incumbent()
    if incumbent.routed_costs:
        whole = context.restricted_to(solve.source.whole(), shards.limit)
        offer_with_less_churn(whole, incumbent.routed_costs, solve.best_placement(), solve.offer_whole)
    elif any(shards.map_within_shares(StoredShard.minimize_churn)):
        shards.offer_placement(wins_ties=True)
        shards.start_from_incumbent()
    placement = solve.best_placement()
    dual_objective = hold_auction(
        context.data,
        shards.total.pinned_usage,
        shards.map(StoredShard.shared_duals)[0],
        incumbent.prices,
        lambda rules: shards.map(StoredShard.bids, rules),
    )

    if incumbent.routed_costs:
        equilibrium = NO_GAME
    elif any(shards.map(StoredShard.deviates, shards.limit - shards.usage())):
        equilibrium = NOT_AN_EQUILIBRIUM
    else:
        # Only a move between two shards' objects could still gain, and to see one takes the whole problem.
        whole = context.restricted_to(solve.source.whole(), shards.limit)
        equilibrium = check_placement(whole, placement, incumbent.phi)
    problem, duals = solve.source.outline.problem, join_duals(solve)
    result = _build_result(problem, context, stopped_by, placement, dual_objective, equilibrium)
    if not context.options.proof:
        return Outcome(result, duals)
    evidence = best_evidence(context, _recorded_by_shards(solve), dual_objective, duals)
    return Outcome(result, duals, write_proof(problem, context, placement, evidence, len(duals.fees)))


def _recorded_by(incumbent: Incumbent) -> RecordedBound | None:
    best = incumbent.recorded
    if best is None or (trees := best.trees) is None:
        return None
    return RecordedBound(best.recorded_bound, best.prices, lambda: trees)


def _recorded_by_shards(solve: ShardedSolve) -> RecordedBound | None:
    best = solve.shards.best
    if best.trees is None or best.prices is None:
        return None
    return RecordedBound(best.lower_bound, best.prices, partial(join_trees, solve, best.trees))


def _no_placement_error(context: SolveContext) -> SolveError:
    stop = context.stop
    detail = (
        f"no placement that serves every request within the caches' limits was found in "
        f"{stop.seconds:.1f} s (stopped by: {stop.reason or 'converged'}); one may still exist"
    )
    return SolveError("no_placement_found", ". ".join([detail, *context.warnings]))


def _build_result(
    problem: Problem,
    context: SolveContext,
    stopped_by: StopReason,
    placement: Bits,
    dual_objective: DualObjective,
    equilibrium: Equilibrium,
) -> Result:
    incumbent, glauber_stats = context.incumbent, total_stats(context.glauber_stats)
    assert incumbent.costs is not None
    welfare, revenue, _ = dual_objective
    incumbent.offer_recorded(recorded_welfare(dual_objective))
    incumbent.offer_bound(welfare - BOUND_ALLOWANCE * (abs(welfare) + abs(revenue)))
    if equilibrium.lower_bound is not None:
        incumbent.offer_bound(equilibrium.lower_bound)
    # SW can pass the bound only by rounding, which the bound allows for.
    bound = incumbent.reported_bound
    certificate = certify(min(welfare, bound), revenue, incumbent.phi)
    optimal = incumbent.reported_gap <= OPTIMAL_GAP
    is_higher = incumbent.lower_bound - bound > OPTIMAL_GAP * incumbent.phi
    capacity_prices = incumbent.prices[problem.data.layout.capacities]
    load_prices: dict[LimitKind, dict[str, float]] = {"cache": {}, "link": {}}
    tolls = context.resources.load_prices(incumbent.prices).tolist()
    for (kind, name), price in zip(name_limits(problem), tolls, strict=True):
        load_prices[kind][name] = price
    return Result.model_construct(
        method=context.reported_method,
        stopped_by="optimal" if optimal and stopped_by != "cancelled" else stopped_by,
        placement=problem.name_placement(placement),
        phi=incumbent.phi,
        total_access_cost=incumbent.costs.access_cost,
        total_placement_cost=incumbent.costs.placement_cost,
        lower_bound=bound,
        gap=incumbent.reported_gap,
        optimal=optimal,
        has_proof=context.options.proof,
        unverified_bound=incumbent.lower_bound if is_higher else None,
        certificate=certificate,
        prices=dict(zip(problem.cache_ids, capacity_prices.tolist(), strict=True)),
        load_prices=load_prices["cache"],
        link_prices=load_prices["link"],
        equilibrium=equilibrium,
        glauber=glauber_stats.report() if glauber_stats else None,
        seconds=context.stop.seconds,
        warnings=list(context.warnings),
    )
