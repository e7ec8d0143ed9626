"""The one place where a `Result` is made. No method reports its own figures."""

from cacheplace.errors import SolveError
from cacheplace.model.duals import DualValues
from cacheplace.model.problem import Problem
from cacheplace.optimize.game.equilibrium import examine
from cacheplace.optimize.game.position import new_board, new_position
from cacheplace.optimize.lagrangian.certificate import Takings, certify, hold_auction
from cacheplace.optimize.polish import keep_what_is_there
from cacheplace.optimize.state.context import Run
from cacheplace.optimize.state.stopping import OPTIMAL_GAP
from cacheplace.schema import Result


def report(problem: Problem, run: Run) -> tuple[Result, DualValues]:
    keep_what_is_there(run)
    best, reason = run.best, run.stop.reason or "converged"
    if best.placement is None or best.measures is None:
        raise SolveError(
            "no_placement_found",
            f"no placement that serves every request within the caches' limits was found in "
            f"{run.stop.seconds:.1f} s (stopped by: {reason}); one may still exist",
        )
    duals = best.duals()
    welfare, revenue = hold_auction(run, duals)
    best.offer_bound(welfare - 1e-13 * (abs(welfare) + abs(revenue)))
    board = new_board(run)
    equilibrium = examine(run.team, board, new_position(run, board, best.placement), best.phi)
    if equilibrium.lower_bound is not None:
        best.offer_bound(equilibrium.lower_bound)
    # SW can pass the bound only by rounding, which the bound allows for.
    takings = Takings(min(welfare, best.lower_bound), revenue)
    optimal = best.gap <= OPTIMAL_GAP
    result = Result.model_construct(
        method=run.method,
        stopped_by="optimal" if optimal and reason != "cancelled" else reason,
        placement=problem.name_placement(best.placement),
        phi=best.phi,
        total_access_cost=best.measures.access_cost,
        total_placement_cost=best.measures.placement_cost,
        lower_bound=best.lower_bound,
        gap=best.gap,
        optimal=optimal,
        certificate=certify(takings, best.phi),
        prices=dict(zip(problem.cache_ids, best.prices.tolist(), strict=False)),
        equilibrium=equilibrium,
        glauber=run.tally.report() if run.tally else None,
        seconds=run.stop.seconds,
    )
    return result, duals
