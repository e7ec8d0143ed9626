"""The end of a campaign. The parts are put together, and checked like the offers of any other method."""

from collections.abc import Callable

import numpy as np

from cacheplace.arrays import Bits, Ints
from cacheplace.optimize.distributed.array_store import Shelf
from cacheplace.optimize.distributed.distributed_solve import Campaign
from cacheplace.optimize.distributed.partition import entries_of
from cacheplace.optimize.methods.auction.method import auction
from cacheplace.optimize.methods.auto import auto
from cacheplace.optimize.state.bound import Ledger, Proof
from cacheplace.optimize.state.context import Run, follow
from cacheplace.schema import Progress


def merge(run: Run, campaign: Campaign, shelf: Shelf, on_progress: Callable[[Progress], None] | None) -> None:
    """Shards round less well than the whole, so where they have stalled, this run goes on alone."""
    hands = [shelf.array(name) for name in campaign.objects]
    run.best.offer(_placement(run, hands, campaign.best_placement, shelf))
    for names in dict.fromkeys(map(tuple, filter(None, (campaign.best_proof, campaign.best_fees)))):
        run.best.offer_proof(_proof(run, hands, names, shelf))
    run.best.refute()
    run.method, run.tally = campaign.method, campaign.tally
    if campaign.reason != "stalled":
        run.stop.now(campaign.reason or "converged")
    elif not run.is_over():
        follow(run, auto(run) if run.options.method == "auto" else auction(run), on_progress)


def _placement(run: Run, hands: list[Ints], names: list[str], shelf: Shelf) -> Bits:
    """The pins alone, if there was no time for more."""
    placement = run.model.pinned.copy()
    for objects, name in zip(hands, names, strict=False):
        placement[objects] = shelf.array(name)
    return placement


def _proof(run: Run, hands: list[Ints], names: tuple[str, ...], shelf: Shelf) -> Proof:
    model = run.model
    fees, ledger = np.empty(len(model.rate), np.float32), np.empty((len(Ledger._fields), len(model.size)))
    for objects, name in zip(hands, names, strict=True):
        part = shelf.proof(name)
        fees[entries_of(model.first_pair, objects)[0]], ledger[:, objects] = part.fees, part.ledger
    rent = float((part.prices * run.resources.limit).sum())
    return Proof(part.prices, rent, fees, part.scale, Ledger(*ledger))
