"""The bound at given prices. Objects meet only through the prices, so their bounds add up:

optimum ≥ Σ_ℓ (the least that ℓ can cost, rent included) − prices · limit
"""

import numpy as np

from cacheplace.arrays import Floats, Singles
from cacheplace.bounds.branching import Effort, Tree, branch, cutoff, new_tree, node_at, open_root
from cacheplace.bounds.fees import first_fees, prepare
from cacheplace.bounds.proof import Ledger, Proof
from cacheplace.kernels.bits import assign
from cacheplace.kernels.jit import inlined, kernel
from cacheplace.kernels.lanes import LANES
from cacheplace.kernels.team import Queue, is_set, take
from cacheplace.location.desk import Desk
from cacheplace.location.resources import Tariff, rent
from cacheplace.location.search import Search, start, survey
from cacheplace.location.shortlist import Shortlists, best_slot, enlist, is_listed, shortlist_at
from cacheplace.location.subproblem import Subproblem, exact_cost, pose
from cacheplace.run import Run

UNSET = -1
ROOT_STEPS, FEWEST_STEPS = 200, 10
# Proofs leave about patience ** −0.6 of slack. Each may be this many times as patient as the one before.
LEAST_GROWTH, USUAL_GROWTH, MOST_GROWTH = 2, 5, 25
# The pace is checked after about this many objects.
STRETCH = 3000


class Prover:
    """Works harder each time, for as long as unproved objects hold much of the gap."""

    def __init__(self, run: Run, lists: Shortlists) -> None:
        self._run, self._lists = run, lists
        self._benches = [(desk, new_tree(run.model)) for desk in run.desks]
        self._last: Proof | None = None
        self._patience = 0.0

    def prove(self, prices: Floats, dual: float, *, root_steps: int = ROOT_STEPS) -> None:
        """Offer a proof to the run; `dual` is about what these prices could prove. Better sets are listed."""
        run, last = self._run, self._last
        self._patience = self._next_patience(dual)
        if last and last.slack > max(0.8 * (dual - last.bound), 0.2 * (run.best.phi - last.bound)):
            # The new prices are hardly better. At the old ones, the objects that are proved stay proved.
            prices, ledger = last.prices, Ledger(*np.array(last.ledger))
        else:
            ledger = Ledger(*np.full((4, len(run.model.size)), -np.inf))
        fees = last.fees.copy() if last else np.full(len(run.model.rate), UNSET, np.float32)
        self._visit_objects(prices, fees, ledger, root_steps)
        self._last = Proof(prices, float((prices * run.resources.limit).sum()), fees, run.costs.scale, ledger)
        run.best.offer_proof(self._last)

    def could_close_the_gap(self) -> bool:
        """Whether more branching at the last prices could reach the target, with no better placement."""
        best, last = self._run.best, self._last
        room = 0.5 * self._run.stop.target_gap * best.phi
        return last is not None and best.phi - last.bound - last.slack < room < np.inf

    def _visit_objects(self, prices: Floats, fees: Singles, ledger: Ledger, root_steps: int) -> None:
        """Objects left out would spoil the bound, so when time is short all are proved less well."""
        run, haste = self._run, 1.0
        tariff, stretches = run.resources.tariff(prices), min(len(run.model.size) // STRETCH + 1, 64)
        for stretch in range(stretches):
            started = run.stop.seconds
            steps = max(int(root_steps * haste), FEWEST_STEPS)
            effort = Effort(steps, self._patience * haste**3, run.stop.flag)
            arguments = (self._lists, prices, tariff, effort, fees, ledger)
            run.team.share(_prove, self._benches, *arguments, batches=slice(stretch, None, stretches))
            needed = (run.stop.seconds - started) * (stretches - stretch - 1) + 1e-9
            haste = min(max(haste * 0.8 * run.stop.seconds_left / needed, 0.01), 1)

    def _next_patience(self, dual: float) -> float:
        model, best, last = self._run.model, self._run.best, self._last
        if last is None:
            work: float = len(model.rate) * (len(model.capacity) + 100) / LANES + 1e4
            return 30_000 * work / (min(best.phi, abs(dual)) or 1)
        gap = best.phi - best.lower_bound
        if last.slack < 0.1 * gap:
            return self._patience
        affordable = 0.7 * (self._run.stop.target_gap * best.phi - max(gap - last.slack, 0))
        growth = min(last.slack / affordable, 1e3) ** (1 / 0.6) if affordable > 0 else USUAL_GROWTH
        return self._patience * float(min(max(growth, LEAST_GROWTH), MOST_GROWTH))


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
