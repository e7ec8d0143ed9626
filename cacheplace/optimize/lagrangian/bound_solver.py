"""The bound at given prices. Objects meet only through the prices, so their bounds add up:

optimum ≥ Σ_ℓ (the least that ℓ can cost, rent included) − prices · limit
"""

import numpy as np

from cacheplace.arrays import Floats, Singles
from cacheplace.kernels.bitset import assign
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.threads import Queue, is_set, take
from cacheplace.model.resources import Tariff, rent
from cacheplace.optimize.lagrangian.schedule import ROOT_STEPS, Pace
from cacheplace.optimize.state.bound import Ledger, Proof
from cacheplace.optimize.state.context import Run
from cacheplace.optimize.subproblem.branch_and_bound import (
    Effort,
    Tree,
    branch,
    cutoff,
    new_tree,
    node_at,
    open_root,
)
from cacheplace.optimize.subproblem.column_pool import Shortlists, best_slot, enlist, is_listed, shortlist_at
from cacheplace.optimize.subproblem.facility_location import Subproblem, exact_cost, pose
from cacheplace.optimize.subproblem.local_search import Search, start, survey
from cacheplace.optimize.subproblem.subgradient import first_fees, prepare
from cacheplace.optimize.subproblem.workspace import Desk

UNSET = -1
FEWEST_STEPS = 10
# The pace is checked after about this many objects; less often where threads must meet for it.
STRETCH, SHARED_STRETCH = 300, 3000


class Prover:
    """Proves again and again, and offers each proof to the run."""

    def __init__(self, run: Run, lists: Shortlists) -> None:
        self._run, self._lists = run, lists
        self._last: Proof | None = None
        self.pace = Pace.of(run.model)

    def prove(self, prices: Floats, dual: float, *, most_steps: int = ROOT_STEPS) -> None:
        """`dual` is about what these prices could prove."""
        run, pace, last = self._run, self.pace, self._last
        pace.quicken(run.best, run.stop.target_gap, dual)
        if last and pace.prefers_old_prices(run.best, dual):
            prices = last.prices
        self._last = proof = prove(
            run, self._lists, prices, last, pace.patience, min(most_steps, pace.root_steps)
        )
        pace.bound, pace.slack = proof.bound, proof.slack
        run.best.offer_proof(proof)


def prove(
    run: Run,
    lists: Shortlists,
    prices: Floats,
    last: Proof | None,
    patience: float,
    root_steps: int,
) -> Proof:
    """Go on from the last proof's fees, and from its bounds if its prices are these. Better sets are listed.

    Objects left out would spoil the bound, so when time is short all are proved less well.
    """
    model, objects = run.model, len(run.model.size)
    fees = last.fees.copy() if last else np.full(len(model.rate), UNSET, np.float32)
    resumed = last is not None and np.array_equal(last.prices, prices)
    ledger = Ledger(*(np.array(last.ledger) if last and resumed else np.full((4, objects), -np.inf)))
    benches, tariff, haste = (
        [(desk, new_tree(model)) for desk in run.desks],
        run.resources.tariff(prices),
        1.0,
    )
    stretches = min(objects // (STRETCH if run.team.size == 1 else SHARED_STRETCH) + 1, 64)
    for stretch in range(stretches):
        started = run.stop.seconds
        effort = Effort(max(int(root_steps * haste), FEWEST_STEPS), patience * haste**3, run.stop.flag)
        arguments = (lists, prices, tariff, effort, fees, ledger)
        run.team.share(_prove, benches, *arguments, batches=slice(stretch, None, stretches))
        needed = (run.stop.seconds - started) * (stretches - stretch - 1) + 1e-9
        haste = min(max(haste * 0.8 * run.stop.seconds_left / needed, 0.01), 1)
    return Proof(prices, float((prices * run.resources.limit).sum()), fees, run.costs.scale, ledger)


@kernel
def _prove(
    queue: Queue,
    bench: tuple[Desk, Tree],
    lists: Shortlists,
    prices: Floats,
    tariff: Tariff,
    effort: Effort,
    fees: Singles,
    ledger: Ledger,
) -> None:
    """After a halt it still visits the objects that have no bound yet, but only to evaluate their fees."""
    desk, tree = bench
    model = desk.model
    for _ in queue.starts:
        for obj in take(queue):
            known = ledger.by_branching[obj]
            if known > -np.inf and is_set(effort.halt):
                continue
            sub = pose(model, desk.costs, desk.sheet, tariff, obj)
            shortlist = shortlist_at(model, lists, prices, obj, desk.values)
            assign(tree.best, shortlist.copies[best_slot(shortlist)])
            upper = exact_cost(sub, tree.best)
            if known < cutoff(sub, effort, upper):
                own_fees = fees[model.first_pair[obj] : model.first_pair[obj + 1]]
                _start_fees(sub, desk.search, tree, own_fees)
                bound, copy_price = open_root(sub, tree, effort, upper)
                if bound > ledger.by_fees[obj]:
                    ledger.by_fees[obj], ledger.copy_price[obj] = bound, copy_price
                    for e in range(len(own_fees)):
                        own_fees[e] = tree.fees[e]
                if not is_set(effort.halt):
                    bound, upper = branch(sub, desk.search, tree, effort, bound, upper)
                known = max(known, bound, 0)
            if not is_listed(shortlist, tree.best):
                its_rent = rent(model, prices, obj, tree.best)
                enlist(shortlist, tree.best, upper - its_rent, its_rent)
            ledger.by_branching[obj], ledger.value[obj] = known, upper


@inlined
def _start_fees(sub: Subproblem, search: Search, tree: Tree, last_fees: Singles) -> None:
    fees = node_at(sub, tree, 0).fees
    start(sub, search, tree.best)
    prepare(sub, tree.ascent)
    if len(last_fees) and last_fees[0] == UNSET:
        survey(sub, search)
        first_fees(sub, search, fees)
    else:
        for e in range(len(fees)):
            fees[e] = min(last_fees[e], sub.ceiling[e]) if e < len(last_fees) else 0
