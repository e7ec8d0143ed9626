"""The `auto` method: the auction, joined by the others where prices are too coarse to close the gap."""

import math
from contextlib import closing

import numpy as np

from cacheplace.model.placement import copy_counts
from cacheplace.optimize.lagrangian.deepening import Deepening, has_hard_subproblems
from cacheplace.optimize.methods.auction.method import Auction
from cacheplace.optimize.methods.auction.trust_region import WIDE_GAP
from cacheplace.optimize.methods.decomposition.method import Decomposition, can_decompose
from cacheplace.optimize.methods.exact.dynamic_program import solve_if_tiny
from cacheplace.optimize.methods.exact.search import EASY_ENTRIES, ExactSearch
from cacheplace.optimize.methods.glauber.annealer import Annealer
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.steps import Event, SolverSteps, next_iteration
from cacheplace.optimize.state.stopping import STALLED_SHARE, has_stalled, needs_branching

# Glauber dynamics beat the auction's rounding only where a cache holds at most about this many copies.
FEW_COPIES = 25
# The seconds that Glauber dynamics get for each second of the auction: while they have the incumbent, while
# the gap is wide, and otherwise. Tuned.
GLAUBER_TIME_WHEN_LEADING, GLAUBER_TIME_WHEN_GAP_IS_WIDE, GLAUBER_TIME_OTHERWISE = 25, 5, 0.3
# An anneal is counted as at least this long, so that a series of empty ones uses up its time.
MIN_ANNEAL_SECONDS = 1e-3
# The decomposition goes on alone while each run leaves at most this share of the gap. Its other runs may
# take this many times as long as all the other methods. Tuned.
PRODUCTIVE_SHARE = 0.98
UNPRODUCTIVE_TIME_RATIO = 2
# It waits for one iteration of the auction for each so many pairs of an object and a cache. Tuned.
PAIRS_PER_ITERATION = 150_000
# Where the subproblems are hard, their branching gets this share of the time, and placements the rest. That
# ends when it could close no more than the second share of the gap. Tuned.
DEEPENING_TIME_SHARE = 0.8
MIN_DEEPENING_GAP_SHARE = 0.2
# No run of the decomposition starts with less than this share of the next pass's time.
MIN_RUN_SHARE = 0.05
# An easy program gets this share of the time left, so that the other methods can go on if HiGHS fails.
EASY_PROGRAM_TIME_SHARE = 0.7
# A repeatable solve gives HiGHS only programs this much smaller, which it solves before any time limit.
REPEATABLE_SIZE_DIVISOR = 5
# Under load limits no other method can close a wide gap, so a program this much larger counts as easy.
LOAD_LIMITS_SIZE_FACTOR = 5
# HiGHS races the other methods if the program that would close this share of the gap is small enough.
RACE_GAP_SHARE = 1 / 16


def auto(context: SolveContext) -> SolverSteps:
    """Run the auction, the decomposition and Glauber dynamics in turns, and call HiGHS when they stall."""
    return _Auto(context).steps()


class _Auto:
    """The state that decides which method runs next."""

    def __init__(self, context: SolveContext) -> None:
        self._context = context
        self._stalled = False
        self._annealer: Annealer | None = None
        self._glauber_seconds = 0.0
        self._decomposition: Decomposition | None = None
        self._decomposition_leads = False
        # The time of all its runs, and of those that were not productive.
        self._decomposition_seconds = 0.0
        self._unproductive_seconds = 0.0
        self._has_deepened = False

    def steps(self) -> SolverSteps:
        """Run the heuristics. Call HiGHS when they stall at a gap well under that of its last call."""
        incumbent = self._context.incumbent
        gap_at_last_attempt = math.inf
        search = ExactSearch(self._context)
        with closing(self._heuristics()) as heuristics:
            while True:
                yield from next_iteration(heuristics)
                worth_a_try = self._stalled and incumbent.gap <= STALLED_SHARE * gap_at_last_attempt
                if worth_a_try and (attempt := self._exact_attempt(search, heuristics)):
                    yield from attempt
                    gap_at_last_attempt = min(incumbent.gap, 1)

    def _heuristics(self) -> SolverSteps:
        """Run iterations of the auction without end, each followed by the methods that may help."""
        incumbent, stop = self._context.incumbent, self._context.stop
        auction = Auction(self._context)
        while True:
            gap_before, started = incumbent.gap, stop.seconds
            for event in auction.iterate():
                # A tiny instance is solved once there are prices, before the target gap can end the solve.
                if event is Event.ENABLE_GAP_STOP and stop.iterations == 0:
                    solve_if_tiny(self._context)
                yield event
            auction_seconds = stop.seconds - started
            if (
                not self._has_deepened
                and not self._context.repeatable
                and has_hard_subproblems(self._context)
            ):
                yield from self._deepen()
                continue
            branching_helps = incumbent.lagrangian is not None and needs_branching(
                incumbent.lagrangian.subproblem_gap, incumbent.phi, incumbent.lower_bound
            )
            self._stalled = has_stalled([gap_before, incumbent.gap], 1) and not branching_helps
            is_wide = incumbent.gap > WIDE_GAP and not branching_helps
            if incumbent.routed_costs:
                # The other heuristics do not see the loads, so only HiGHS can help.
                self._stalled |= is_wide
            elif self._stalled or is_wide:
                yield from self._decompose()
                if self._has_few_copies():
                    yield from self._anneal(auction_seconds)
            yield Event.ITERATION_END

    def _decompose(self) -> SolverSteps:
        """Make runs of the decomposition while it has time to its credit, or one in a repeatable solve."""
        context, stop, incumbent = self._context, self._context.stop, self._context.incumbent
        # On a large problem a run takes as long as many iterations of the auction, which therefore go first.
        pairs = len(context.data.size) * len(context.data.capacity)
        if not can_decompose(context) or stop.iterations < pairs // PAIRS_PER_ITERATION:
            return
        if self._decomposition is None:
            # A proof cannot record the decomposition's bound.
            bounding = bool(np.ptp(context.data.size) > 0) and not context.options.proof
            self._decomposition = Decomposition(context, bounding=bounding)
        if context.repeatable:
            yield from self._decomposition.iterate()
            return
        other_seconds = stop.seconds - self._decomposition_seconds
        self._decomposition_leads = True
        while self._unproductive_seconds < UNPRODUCTIVE_TIME_RATIO * other_seconds:
            gap_before, started = incumbent.gap, stop.seconds
            yield from self._decomposition.iterate()
            self._decomposition_seconds += stop.seconds - started
            if incumbent.gap > PRODUCTIVE_SHARE * gap_before:
                self._unproductive_seconds += stop.seconds - started
            yield Event.ITERATION_END
        self._decomposition_leads = False

    def _deepen(self) -> SolverSteps:
        """Branch ever deeper on hard subproblems, in turns with the search for placements."""
        context, stop, incumbent = self._context, self._context.stop, self._context.incumbent
        self._has_deepened = True
        deepening = Deepening(context)
        yield from deepening.find_prices()
        decomposition = Decomposition(context, bounding=False) if can_decompose(context) else None
        search_seconds = 0.0
        while deepening.open_gap > MIN_DEEPENING_GAP_SHARE * (incumbent.phi - incumbent.lower_bound):
            seconds = deepening.plan_pass(DEEPENING_TIME_SHARE)
            # The search gets its share before each pass. What it takes beyond that, it gets less next time.
            search_seconds += seconds * (1 / DEEPENING_TIME_SHARE - 1)
            while decomposition and search_seconds > MIN_RUN_SHARE * seconds:
                started = stop.seconds
                yield from decomposition.iterate(search_seconds)
                search_seconds -= stop.seconds - started
            yield from deepening.run_pass(seconds)
            yield Event.ITERATION_END

    def _anneal(self, auction_seconds: float) -> SolverSteps:
        """Anneal for a time in proportion to what the auction took, or once in a repeatable solve."""
        context, stop = self._context, self._context.stop
        self._annealer = self._annealer or Annealer(context)
        if context.repeatable:
            yield from self._annealer.iterate()
            return
        self._glauber_seconds += auction_seconds * self._glauber_time_ratio()
        while self._glauber_seconds > 0:
            started = stop.seconds
            yield from self._annealer.iterate()
            self._glauber_seconds -= stop.seconds - started + MIN_ANNEAL_SECONDS

    def _glauber_time_ratio(self) -> float:
        incumbent = self._context.incumbent
        if incumbent.found_by == "glauber":
            return GLAUBER_TIME_WHEN_LEADING
        return GLAUBER_TIME_WHEN_GAP_IS_WIDE if incumbent.gap > WIDE_GAP else GLAUBER_TIME_OTHERWISE

    def _has_few_copies(self) -> bool:
        data, placement = self._context.data, self._context.incumbent.placement
        copies = len(data.size) if placement is None else int(copy_counts(placement).sum())
        return copies <= FEW_COPIES * len(data.capacity)

    def _exact_attempt(self, search: ExactSearch, heuristics: SolverSteps) -> SolverSteps | None:
        """Return the steps of a call to HiGHS, or None if the integer program is too large.

        An easy program is solved at once. A larger one races the other methods, on a second core.
        """
        context = self._context
        gap, seconds = context.incumbent.gap, context.stop.seconds_left
        easy = EASY_ENTRIES / REPEATABLE_SIZE_DIVISOR if context.repeatable else EASY_ENTRIES
        if context.data.layout.has_load_limits:
            easy *= LOAD_LIMITS_SIZE_FACTOR
        if search.size(limit=max(easy, EASY_ENTRIES)).entries <= easy:
            seconds *= EASY_PROGRAM_TIME_SHARE
            return _to_optimality(search, seconds) if gap > WIDE_GAP else search.attempt(seconds)
        if self._decomposition_leads:
            return None
        if context.repeatable or context.threads.size == 1 or WIDE_GAP < gap < math.inf:
            return None
        max_entries = EASY_ENTRIES * (1 + seconds)
        if search.size(limit=max_entries, gap_share=RACE_GAP_SHARE).entries > max_entries:
            return None
        return search.attempt(seconds, heuristics)


def _to_optimality(search: ExactSearch, seconds: float) -> SolverSteps:
    """Go on past the target gap. Where HiGHS must close a wide gap, the last of it costs little more."""
    yield Event.DISABLE_GAP_STOP
    yield from search.attempt(seconds, target_gap=0)
    yield Event.ENABLE_GAP_STOP
    yield None
