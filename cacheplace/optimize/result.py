"""The end of every solve, and the one place where a `Result` is made. No method reports its own figures."""

from cacheplace.errors import SolveError
from cacheplace.model.duals import DualValues
from cacheplace.model.problem import Problem
from cacheplace.model.tolerances import BOUND_ALLOWANCE, OPTIMAL_GAP
from cacheplace.optimize.game.equilibrium import check_equilibrium
from cacheplace.optimize.game.placement_state import new_game_data, new_placement_state
from cacheplace.optimize.lagrangian.certificate import DualObjective, certify, evaluate_duals
from cacheplace.optimize.polish import minimize_churn
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.glauber_stats import total_stats
from cacheplace.schema import Certificate, Equilibrium, Result, StopReason


def finalize(problem: Problem, context: SolveContext) -> tuple[Result, DualValues]:
    """Polish the incumbent, raise its bound by the certificate and the equilibrium, and return the result.

    Raises `SolveError` if there is no incumbent.
    """
    incumbent, stop = context.incumbent, context.stop
    minimize_churn(context)
    if incumbent.placement is None:
        detail = (
            f"no placement that serves every request within the caches' limits was found in "
            f"{stop.seconds:.1f} s (stopped by: {stop.reason or 'converged'}); one may still exist"
        )
        raise SolveError("no_placement_found", ". ".join([detail, *context.warnings]))
    stopped_by = stop.reason or "converged"

    duals = incumbent.duals()
    welfare, revenue = evaluate_duals(context, duals, incumbent.prices)
    incumbent.offer_bound(welfare - BOUND_ALLOWANCE * (abs(welfare) + abs(revenue)))

    game = new_game_data(context)
    state = new_placement_state(context, game, incumbent.placement)
    equilibrium = check_equilibrium(context.threads, game, state, incumbent.phi)
    if equilibrium.lower_bound is not None:
        incumbent.offer_bound(equilibrium.lower_bound)

    # SW can pass the bound only by rounding, which the bound allows for.
    certificate = certify(DualObjective(min(welfare, incumbent.lower_bound), revenue), incumbent.phi)
    return _build_result(problem, context, stopped_by, certificate, equilibrium), duals


def _build_result(
    problem: Problem,
    context: SolveContext,
    stopped_by: StopReason,
    certificate: Certificate,
    equilibrium: Equilibrium,
) -> Result:
    incumbent, glauber_stats = context.incumbent, total_stats(context.glauber_stats)
    assert incumbent.placement is not None
    assert incumbent.costs is not None
    optimal = incumbent.gap <= OPTIMAL_GAP
    capacity_prices = incumbent.prices[problem.data.layout.capacities]
    return Result.model_construct(
        method=context.reported_method,
        stopped_by="optimal" if optimal and stopped_by != "cancelled" else stopped_by,
        placement=problem.name_placement(incumbent.placement),
        phi=incumbent.phi,
        total_access_cost=incumbent.costs.access_cost,
        total_placement_cost=incumbent.costs.placement_cost,
        lower_bound=incumbent.lower_bound,
        gap=incumbent.gap,
        optimal=optimal,
        certificate=certificate,
        prices=dict(zip(problem.cache_ids, capacity_prices.tolist(), strict=True)),
        equilibrium=equilibrium,
        glauber=glauber_stats.report() if glauber_stats else None,
        seconds=context.stop.seconds,
        warnings=list(context.warnings),
    )
