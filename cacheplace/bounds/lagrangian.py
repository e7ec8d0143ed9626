"""The bound at given prices. Objects meet only through the prices, so their bounds add up:

optimum ≥ Σ_ℓ (the least that ℓ can cost, rent included) − prices · limit
"""

import numpy as np

from cacheplace.arrays import Floats, Singles
from cacheplace.bounds.branching import Effort, Tree, branch, new_tree, node_at, open_root
from cacheplace.bounds.fees import first_fees, prepare
from cacheplace.bounds.proof import Ledger, Proof
from cacheplace.kernels.bits import assign
from cacheplace.kernels.jit import kernel
from cacheplace.kernels.lanes import LANES
from cacheplace.kernels.team import Queue, is_set, take
from cacheplace.location.desk import Desk
from cacheplace.location.resources import Tariff, rent
from cacheplace.location.search import start, survey
from cacheplace.location.shortlist import Shortlists, best_slot, enlist, is_listed, shortlist_at
from cacheplace.location.subproblem import exact_cost, pose
from cacheplace.run import Run

UNSET = -1


class Prover:
    """Works harder each time, for as long as unproved objects hold much of the gap."""

    def __init__(self, run: Run, lists: Shortlists) -> None:
        self._run, self._lists = run, lists
        self._benches = [(desk, new_tree(run.model)) for desk in run.desks]
        self._fees = np.full(len(run.model.rate), UNSET, np.float32)
        self._work: float = 100 * (len(run.model.rate) * (len(run.model.capacity) + 100) / LANES + 1e4)
        self._slack = 0.0
        self._seconds = 0.0

    def prove(self, prices: Floats) -> None:
        """Offer the bound and its duals to the run. Better sets that turn up go on the shortlists."""
        run, started = self._run, self._run.stop.seconds
        rent_of_all = float((prices * run.resources.limit).sum())
        ledger, tariff = Ledger(*np.empty((4, len(run.model.size)))), run.resources.tariff(prices)
        effort = Effort(self._patience(rent_of_all), run.stop.flag)
        run.team.share(_prove, self._benches, self._lists, prices, tariff, effort, self._fees, ledger)
        proof = Proof(prices, rent_of_all, self._fees.copy(), run.costs.scale, ledger)
        run.best.offer_proof(proof)
        self._slack = max(proof.slack, 1e-12 * float(ledger.value.sum()))
        self._seconds = run.stop.seconds - started

    def _patience(self, rent_of_all: float) -> float:
        """The work allowed, over the slack that it is spread across: what the last proofs left open."""
        best = self._run.best
        if not self._slack:
            cost = best.phi if best.placement is not None else best.lower_bound + rent_of_all
            return self._work / (0.002 * cost or 1)
        if self._slack > 0.1 * (best.phi - best.lower_bound):
            # A proof that is cut off leaves some objects unproved, so it must fit in the time.
            self._work *= min(3, max(0.6 * self._run.stop.seconds_left / self._seconds, 0.1))
            return self._work / self._slack
        return (
            self._work / (0.1 * (best.phi - best.lower_bound) or 1)
            if best.placement is not None
            else self._work / self._slack
        )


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
    """After a halt it still visits every object, but only to evaluate the fees that it has."""
    desk, tree = bench
    model, search = desk.model, desk.search
    for _ in queue.starts:
        for obj in take(queue):
            sub = pose(model, desk.costs, desk.sheet, tariff, obj)
            shortlist = shortlist_at(model, lists, prices, obj, desk.values)
            assign(tree.best, shortlist.copies[best_slot(shortlist)])
            upper = exact_cost(sub, tree.best)
            start(sub, search, tree.best)
            own_fees, root = fees[model.first_pair[obj] : model.first_pair[obj + 1]], node_at(sub, tree, 0)
            if len(own_fees) and own_fees[0] == UNSET:
                survey(sub, search)
                first_fees(sub, search, root.fees)
            else:
                for e in range(len(root.fees)):
                    root.fees[e] = min(own_fees[e], sub.ceiling[e]) if e < len(own_fees) else 0
            prepare(sub, tree.ascent)
            bound, ledger.copy_price[obj] = open_root(sub, tree, effort, upper)
            ledger.by_fees[obj] = bound
            for e in range(len(own_fees)):
                own_fees[e] = root.fees[e]
            if not is_set(effort.halt):
                bound, upper = branch(sub, search, tree, effort, bound, upper)
                if not is_listed(shortlist, tree.best):
                    enlist(shortlist, tree.best, upper, rent(model, prices, obj, tree.best))
            ledger.by_branching[obj], ledger.value[obj] = max(bound, 0), upper
