"""The default: the auction, joined by the other methods where prices are too coarse to close the gap."""

import math
from contextlib import closing

from cacheplace.copies import copy_counts
from cacheplace.run import Run, Steps
from cacheplace.solvers.auction import Auction
from cacheplace.solvers.exact.search import EASY, ExactSearch
from cacheplace.solvers.glauber.annealer import Annealer

# An iteration that leaves more than this share of the gap has stalled.
STALLED = 0.7
# Glauber is for caches that hold few copies each. Until it leads, it gets a share of the time.
FEW_COPIES = 25
GLAUBERS_SHARE = 0.4
# Beyond this gap, HiGHS is worth a core only if the program is easy.
WIDE_GAP = 0.01


def auto(run: Run) -> Steps:
    return _Auto(run).steps()


class _Auto:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._phi = math.inf
        self._stalled = False
        run.method = "auction"

    def steps(self) -> Steps:
        run, stop = self._run, self._run.stop
        search, tried_at = ExactSearch(run), math.inf
        # Racing HiGHS needs a second core, and could not be repeated.
        race = run.team.size > 1 and run.options.max_iterations is None
        with closing(self._heuristics()) as heuristics:
            while True:
                iterations = stop.iterations
                while stop.iterations == iterations:
                    yield next(heuristics)
                if not self._stalled or run.best.gap > STALLED * tried_at:
                    continue
                most_entries = EASY if race else EASY / 5
                if race and not WIDE_GAP < run.best.gap < math.inf:
                    most_entries *= 1 + stop.seconds_left
                if search.size(limit=most_entries, width=1 / 16 if race else 1).entries <= most_entries:
                    attempt = search.attempt(
                        stop.seconds_left / (1 if race else 2), heuristics if race else None
                    )
                    yield from self._credited("exact", attempt)
                    tried_at = min(run.best.gap, 1)

    def _heuristics(self) -> Steps:
        run, best = self._run, self._run.best
        auction, annealer, annealing = Auction(run), None, 0.0
        while True:
            gap = best.gap
            yield from self._credited("auction", auction.iterate())
            # While objects are still unproved, more branching is the best use of the time.
            unproved = best.proof is not None and best.proof.slack > 0.5 * (best.phi - best.lower_bound)
            self._stalled = best.gap >= STALLED * gap and not unproved
            due = run.method == "glauber" or annealing < GLAUBERS_SHARE * run.stop.seconds
            if (due or run.options.max_iterations) and self._stalled and self._has_few_copies():
                annealer, started = annealer or Annealer(run), run.stop.seconds
                seconds = run.stop.seconds_left * (1 if run.method == "glauber" else GLAUBERS_SHARE)
                yield from self._credited("glauber", annealer.iterate(seconds))
                annealing += run.stop.seconds - started
            run.stop.count_iteration(best.gap)
            yield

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
