"""Rounds of fixing, solving and checking, for `exact` and for any method that borrows it."""

import logging
import math
import time
from collections.abc import Generator
from concurrent.futures import wait
from itertools import islice
from typing import NamedTuple

import numpy as np

from cacheplace.errors import SolveError
from cacheplace.optimize.methods.exact.fixing import Fixer
from cacheplace.optimize.methods.exact.formulation import Formulation
from cacheplace.optimize.methods.exact.highs import Answer, call_highs, stand_by
from cacheplace.optimize.methods.exact.memory import most_entries
from cacheplace.optimize.methods.exact.scaling import Scaled
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.steps import Event, SolverSteps
from cacheplace.optimize.state.stopping import POLL_SECONDS, meets_target

logger = logging.getLogger(__name__)

SAMPLES = 48
# Entries of a program that HiGHS often solves within seconds.
EASY = 10_000
# The shares of the gap at which a round may put its ceiling.
WIDTHS = (1, 1 / 4, 1 / 16, 1 / 64, 1 / 256)
# Each is tried when the one before has failed, and an instance is infeasible only if all agree. Presolve
# comes second: fixing has done its work already, and it was seen to cut off optima. So were tighter
# tolerances than those that HiGHS comes with.
SETTINGS = ({"presolve": False}, {"presolve": True})
# HiGHS loses its work if it is killed, so its own limit comes this share of the time before ours.
HEAD_START = 0.1


class Size(NamedTuple):
    """Estimates: the entries of the program's matrix, and the time that it takes to build."""

    entries: float
    seconds: float


class ExactSearch:
    """Each round solves the program of the placements under a ceiling, which proves the lower of the two.

    With the ceiling at Φ that ends the search. If that program is large, lower ceilings go first: their
    programs are small, and often hold a better placement, which shrinks the next.
    """

    def __init__(self, context: SolveContext) -> None:
        self._context = context
        self._comfort: float = EASY
        self._target_gap = context.stop.target_gap
        self._failures = 0
        self._refusals = 0

    def size(self, *, limit: float = math.inf, width: float = 1) -> Size:
        """Of the program that would close this share of the gap, from a few dozen of the objects.

        Counting stops once the entries pass `limit`, so a huge program is quick to refuse.
        """
        data = self._context.data
        formulation = Formulation(self._context, self._fixer(width))
        weights = np.diff(data.demand_indptr) + 1
        stride = weights.sum() / SAMPLES
        entries = seconds = 0.0
        for obj in np.unique(np.searchsorted(weights.cumsum(), (np.arange(SAMPLES) + 0.5) * stride)):
            if entries > limit or self._context.halt[0] or not stride:
                break
            before, started, times = formulation.entries, time.monotonic(), max(stride / weights[obj], 1)
            formulation.add(obj)
            entries += times * (formulation.entries - before)
            seconds += times * (time.monotonic() - started)
        return Size(float(entries), float(seconds))

    def attempt(
        self, seconds: float, meanwhile: SolverSteps | None = None, *, target_gap: float | None = None
    ) -> SolverSteps:
        """Hold rounds for at most this long. It returns early if it sees no way forward for now.

        While HiGHS works it takes steps of `meanwhile`, or waits if there are none. Raises `SolveError` only
        if the instance is proved infeasible. `target_gap` is that of the solve if left out.
        """
        stop, incumbent = self._context.stop, self._context.incumbent
        self._target_gap = stop.target_gap if target_gap is None else target_gap
        until = stop.seconds + min(seconds, stop.seconds_left)
        while not self._is_done() and self._failures < len(SETTINGS):
            width, size = yield from self._choose_width()
            if size.seconds > 0.7 * (until - stop.seconds) or size.entries > most_entries():
                return
            stand_by()
            formulation = yield from self._formulate(width, until)
            if formulation is None:
                return
            # A low ceiling is a short cut, and is not worth all of the time.
            seconds = (until - stop.seconds) * (1 if width == 1 else 0.5)
            finished = yield from self._solve(formulation, seconds, meanwhile)
            if not finished:
                self._comfort = min(self._comfort, size.entries) / 4
                return
            self._comfort = 4 * max(self._comfort, size.entries)
            yield None
        if self._refusals == len(SETTINGS) and incumbent.placement is None:
            raise SolveError(
                "infeasible",
                "no placement serves every request and keeps every limit: "
                "the integer program has no solution",
            )

    def _fixer(self, width: float) -> Fixer:
        incumbent = self._context.incumbent
        return Fixer(
            self._context,
            incumbent.phi
            if width == 1
            else incumbent.lower_bound + width * (incumbent.phi - incumbent.lower_bound),
        )

    def _choose_width(self) -> Generator[Event | None, None, tuple[float, Size]]:
        """The widest whose program is comfortable, or else not much larger than the narrowest."""
        sizes = {}
        for width in WIDTHS:
            sizes[width] = self.size(limit=most_entries(), width=width)
            if sizes[width].entries <= self._comfort or self._context.incumbent.placement is None:
                return width, sizes[width]
            yield None
        return next(item for item in sizes.items() if item[1].entries <= 2 * sizes[width].entries)

    def _formulate(self, width: float, until: float) -> Generator[Event | None, None, Formulation | None]:
        stop, formulation = self._context.stop, Formulation(self._context, self._fixer(width))
        pause = stop.seconds + POLL_SECONDS
        for obj in range(len(self._context.data.size)):
            formulation.add(obj)
            if stop.seconds > pause:
                yield None
                pause = stop.seconds + POLL_SECONDS
                if stop.seconds > until or formulation.entries > most_entries():
                    return None
        return formulation

    def _solve(
        self, formulation: Formulation, seconds: float, meanwhile: SolverSteps | None
    ) -> Generator[Event | None, None, bool]:
        """Returns whether HiGHS came to an end in this time."""
        stop, phi = self._context.stop, formulation.fixer.phi
        until = stop.seconds + seconds
        # With no placement in hand any will do: the next round can then fix variables.
        allowed_gap = (
            0.9 * self._target_gap * self._context.incumbent.lower_bound if phi < math.inf else math.inf
        )
        scaled = Scaled(formulation.finish(), formulation.constant, phi, allowed_gap)
        options = {"threads": 1, **scaled.options, **SETTINGS[self._failures]}
        with call_highs(scaled.program, options, (1 - HEAD_START) * (until - stop.seconds)) as call:
            try:
                while not call.done() and stop.seconds < until:
                    if steps := list(islice(meanwhile or (), 1)):
                        yield from steps
                    else:
                        wait([call], POLL_SECONDS)
                        yield None
            finally:
                # Also on closing: the answer may have come during a long step of another method.
                if answered := call.done():
                    self._judge(call.result(), formulation, scaled)
            return answered and call.result().status != "out_of_time"

    def _judge(self, answer: Answer, formulation: Formulation, scaled: Scaled) -> None:
        if answer.status == "infeasible" and self._context.incumbent.placement is None:
            self._refusals += 1
            self._failures += 1
        elif fault := self._take(answer, formulation, scaled):
            logger.warning("HiGHS %s", fault)
            self._failures += 1

    def _take(self, answer: Answer, formulation: Formulation, scaled: Scaled) -> str | None:
        """Offer the placement and the bound to the run, or else say what is wrong with the answer."""
        incumbent, fixer = self._context.incumbent, formulation.fixer
        if answer.status == "failed":
            return f"failed: {answer.message}"
        if answer.status == "infeasible":
            return "called a feasible program infeasible, and was not believed"
        if answer.solution is None:
            return None
        if incumbent.offer(formulation.placement(answer.solution), "exact") == math.inf:
            return "gave a placement that is not feasible, and was not believed"
        bound = scaled.bound(answer)
        if not bound <= fixer.phi or min(bound, fixer.ceiling) > incumbent.phi:
            return "gave a bound above the cost of a placement in hand, and was not believed"
        incumbent.offer_bound(min(bound, fixer.ceiling))
        if answer.status == "optimal" and fixer.ceiling == incumbent.phi and not self._is_done():
            return "called its answer optimal, but left a gap"
        return None

    def _is_done(self) -> bool:
        return meets_target(self._context.incumbent.gap, self._target_gap)
