"""The default: the auction, joined by the other methods where prices are too coarse to close the gap."""

import math
from contextlib import closing

from cacheplace.model.placement import copy_counts
from cacheplace.optimize.methods.auction.method import Auction
from cacheplace.optimize.methods.auction.trust_region import WIDE_GAP
from cacheplace.optimize.methods.exact.search import EASY, ExactSearch
from cacheplace.optimize.methods.glauber.annealer import Annealer
from cacheplace.optimize.state.context import Run, Steps

# An iteration that leaves more than this share of the gap has stalled.
STALLED = 0.7
# Glauber is for caches that hold few copies each.
FEW_COPIES = 25


def auto(run: Run) -> Steps:
    return _Auto(run).steps()


class _Auto:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._phi = math.inf
        self._stalled = False
        self._annealer: Annealer | None = None
        self._earned = 0.0
        run.method = "auction"

    def steps(self) -> Steps:
        run, stop = self._run, self._run.stop
        search, tried_at = ExactSearch(run), math.inf
        with closing(self._heuristics()) as heuristics:
            while True:
                iterations = stop.iterations
                while stop.iterations == iterations:
                    yield next(heuristics)
                worth_a_try = self._stalled and run.best.gap <= STALLED * tried_at
                if worth_a_try and (attempt := self._call_highs(search, heuristics)):
                    yield from self._credited("exact", attempt)
                    tried_at = min(run.best.gap, 1)

    def _call_highs(self, search: ExactSearch, heuristics: Steps) -> Steps | None:
        """An easy program is solved at once. A larger one races the other methods, on a second core."""
        run, seconds = self._run, self._run.stop.seconds_left
        repeatable = run.options.max_iterations is not None
        if search.size(limit=EASY).entries <= (EASY / 5 if repeatable else EASY):
            attempt = search.attempt(0.7 * seconds)
            return self._to_the_end(attempt) if run.best.gap > WIDE_GAP else attempt
        if repeatable or run.team.size == 1 or WIDE_GAP < run.best.gap < math.inf:
            return None
        most = EASY * (1 + seconds)
        return (
            search.attempt(seconds, heuristics)
            if search.size(limit=most, width=1 / 16).entries <= most
            else None
        )

    def _to_the_end(self, attempt: Steps) -> Steps:
        """Where HiGHS must close a wide gap, the last of it costs little more."""
        stop = self._run.stop
        target, stop.target_gap = stop.target_gap, 0
        try:
            yield from attempt
        finally:
            stop.target_gap = target
        yield

    def _heuristics(self) -> Steps:
        run, best, auction = self._run, self._run.best, Auction(self._run)
        while True:
            gap, started = best.gap, run.stop.seconds
            yield from self._credited("auction", auction.iterate())
            # While objects are still unproved, more branching is the best use of the time.
            unproved = best.proof is not None and best.proof.slack > 0.5 * (best.phi - best.lower_bound)
            self._stalled = best.gap >= STALLED * gap and not unproved
            if (self._stalled or (best.gap > WIDE_GAP and not unproved)) and self._has_few_copies():
                yield from self._credited("glauber", self._anneal(run.stop.seconds - started))
            run.stop.count_iteration(best.gap)
            yield

    def _anneal(self, auction_seconds: float) -> Steps:
        """Glauber earns time as the auction spends it, and much more where it has the best placement."""
        run, stop = self._run, self._run.stop
        self._annealer = self._annealer or Annealer(run)
        if run.options.max_iterations is not None:
            yield from self._annealer.iterate()
            return
        self._earned += auction_seconds * (
            25 if run.method == "glauber" else 5 if run.best.gap > WIDE_GAP else 0.3
        )
        while self._earned > 0:
            started = stop.seconds
            yield from self._annealer.iterate()
            self._earned -= stop.seconds - started + 1e-3

    def _has_few_copies(self) -> bool:
        model, placement = self._run.model, self._run.best.placement
        copies = len(model.size) if placement is None else int(copy_counts(placement).sum())
        return copies <= FEW_COPIES * len(model.capacity)

    def _credited(self, method: str, steps: Steps) -> Steps:
        """The result names the method that found its placement."""
        try:
            with closing(steps):
                for _ in steps:
                    self._credit(method)
                    yield
        finally:
            self._credit(method)

    def _credit(self, method: str) -> None:
        if self._run.best.phi < self._phi:
            self._phi, self._run.method = self._run.best.phi, method
