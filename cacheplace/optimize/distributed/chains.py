"""Glauber over many workers: independent chains on the whole catalogue, of which the best is kept."""

import math
from collections.abc import Callable, Sequence
from typing import Literal

from cacheplace.errors import SolveError
from cacheplace.optimize.distributed.array_store import Shelf, name_of
from cacheplace.optimize.distributed.distributed_solve import Campaign
from cacheplace.optimize.distributed.messages import Order, Reply
from cacheplace.optimize.methods.glauber.method import glauber
from cacheplace.optimize.methods.start import offer_start
from cacheplace.optimize.state.context import Run, follow
from cacheplace.optimize.state.stopping import target_gap
from cacheplace.schema import Progress


class Chains(Campaign):
    method = "glauber"
    kind: Literal["chains"] = "chains"
    chains: int

    def orders(self) -> list[Order]:
        reads = {"model": name_of("model", 0, 0)}
        order = Order(
            task="chain", round=self.round, shard=0, options=self.options, deadline=self.deadline, reads=reads
        )
        return [order.model_copy(update={"shard": chain}) for chain in range(self.chains)]

    def advance(self, replies: Sequence[Reply], seconds: float) -> None:
        chains = range(len(replies))
        placer = min(chains, key=lambda chain: replies[chain].phi)
        prover = max(chains, key=lambda chain: replies[chain].bound)
        bidder = max(chains, key=lambda chain: replies[chain].welfare)
        if replies[placer].phi < self.phi:
            self.phi, self.best_placement = replies[placer].phi, [name_of("placement", self.round, placer)]
        if replies[prover].bound > -math.inf:
            self.best_proof = [name_of("proof", self.round, prover)]
            self.lower_bound = max(self.lower_bound, replies[prover].bound)
        if replies[bidder].welfare > -math.inf:
            self.best_fees = [name_of("fees", self.round, bidder)]
        tallies = [reply.tally for reply in replies if reply.tally]
        self.tally = sum(tallies[1:], tallies[0]) if tallies else None
        reasons = {reply.reason for reply in replies}
        if "target_gap" in reasons or self.gap <= target_gap(self.options):
            self.reason = "target_gap"
        elif reasons & {None, "time_limit", "cancelled"}:
            self.reason = "time_limit"
        else:
            self.reason = replies[placer].reason

    def needed(self) -> set[str]:
        return super().needed() | {name_of("model", 0, 0)}


def run_chain(run: Run, order: Order, shelf: Shelf, on_progress: Callable[[Progress], None] | None) -> Reply:
    offer_start(run)
    try:
        follow(run, glauber(run), on_progress)
    except SolveError:
        run.stop.now("converged")  # Its proof will show again that there is no placement.
    best, reply = run.best, Reply(phi=run.best.phi, tally=run.tally, reason=run.stop.reason)
    if best.placement is not None:
        shelf.put_array(name_of("placement", order.round, order.shard), best.placement)
    if best.proof is not None:
        shelf.put_proof(name_of("proof", order.round, order.shard), best.proof)
        reply.bound = best.proof.bound
    if best.best_fees is not None:
        shelf.put_proof(name_of("fees", order.round, order.shard), best.best_fees)
        reply.welfare = best.best_fees.welfare
    return reply
