"""The search by MILP, for `exact` and `auto`: fix variables, call HiGHS on the rest, and check its result."""

import logging
import math
import time
from collections.abc import Generator
from concurrent.futures import wait
from itertools import islice
from typing import NamedTuple

import numpy as np

from cacheplace.errors import SolveError
from cacheplace.optimize.methods.exact.fixing import ReducedCostFixing
from cacheplace.optimize.methods.exact.formulation import Formulation
from cacheplace.optimize.methods.exact.highs import HighsResult, call_highs, prestart
from cacheplace.optimize.methods.exact.memory import max_entries_in_memory
from cacheplace.optimize.methods.exact.routed_formulation import RoutedFormulation
from cacheplace.optimize.methods.exact.scaling import ScaledMilp
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.state.steps import Event, SolverSteps
from cacheplace.optimize.state.stopping import POLL_SECONDS, meets_target

logger = logging.getLogger(__name__)

# The size of a MILP is estimated from this many objects, which is quick and close enough. Tuned.
SAMPLE_OBJECTS = 48
# HiGHS often solves a MILP with this many matrix entries within seconds.
EASY_ENTRIES = 10_000
# The cutoff may lie above the lower bound by any of these shares of the gap.
GAP_SHARES = (1, 1 / 4, 1 / 16, 1 / 64, 1 / 256)
# The size budget grows by this factor when HiGHS finishes a MILP, and shrinks by it when not. Tuned.
SIZE_BUDGET_FACTOR = 4
# If no MILP is within the budget, one may be this many times as large as that of the lowest cutoff. Tuned.
OVERSIZE_FACTOR = 2
# A MILP is not built if that alone would take more than this share of the time. Tuned.
MAX_BUILD_TIME_SHARE = 0.7
# A cutoff below Φ is only a short cut, so its MILP gets this share of the time. Tuned.
LOW_CUTOFF_TIME_SHARE = 0.5
# HiGHS stops at this share of the target gap, which leaves the rest for the allowances on its bound.
TARGET_GAP_SHARE = 0.9
# Each is tried when the one before has given a bad result, and an instance is infeasible only if all agree.
# Presolve was seen to cut off optima, so it comes second, and only its placements are used, never its bounds.
# Tighter tolerances than HiGHS's defaults were seen to cut off optima too.
SETTINGS = ({"presolve": False}, {"presolve": True})
# A process that has died this often, as for lack of memory, would most likely die again.
MAX_CRASHES = 2
# HiGHS loses its work if it is killed, so its own limit comes this share of the time before ours.
TIME_MARGIN = 0.1


class MilpSize(NamedTuple):
    """Estimates of the entries in a MILP's matrix, and of the time that it takes to build."""

    entries: float
    seconds: float


class ExactSearch:
    """A series of MILPs, each of which holds all the placements that cost no more than a cutoff.

    Solving one proves a lower bound, which is the lower of its optimum and its cutoff. With the cutoff at the
    incumbent's Φ, that ends the search. If that MILP is large, lower cutoffs go first. Their MILPs are small,
    and often hold a better placement, which shrinks the next one.
    """

    def __init__(self, context: SolveContext) -> None:
        self._context = context
        self._size_budget: float = EASY_ENTRIES
        self._target_gap = context.stop.target_gap
        self._failures = 0
        self._crashes = 0
        self._last_fault = ""
        self._infeasible_verdicts = 0

    def size(self, *, limit: float = math.inf, gap_share: float = 1) -> MilpSize:
        """Estimate, from a sample of objects, the size of the MILP that would close this share of the gap.

        Counting stops once the entries pass `limit`, so a huge MILP is quick to reject.
        """
        data = self._context.data
        formulation = self._new_formulation(gap_share)
        # Systematic sampling, in proportion to each object's demand pairs.
        weights = np.diff(data.demand_indptr) + 1
        stride = weights.sum() / SAMPLE_OBJECTS
        sample = np.unique(np.searchsorted(weights.cumsum(), (np.arange(SAMPLE_OBJECTS) + 0.5) * stride))
        entries = seconds = 0.0
        for obj in sample:
            if entries > limit or self._context.halt[0] or not stride:
                break
            entries_before = formulation.entries
            started = time.monotonic()
            represented = max(stride / weights[obj], 1)
            formulation.add(obj)
            entries += represented * (formulation.entries - entries_before)
            seconds += represented * (time.monotonic() - started)
        return MilpSize(float(entries), float(seconds))

    def attempt(
        self, seconds: float, other_steps: SolverSteps | None = None, *, target_gap: float | None = None
    ) -> SolverSteps:
        """Solve MILPs for at most this long. Return early if none is within reach for now.

        While HiGHS works, it takes `other_steps`, or waits if there are none. `target_gap` defaults to that
        of the solve. Raises `SolveError` only if the instance is proved infeasible.
        """
        stop, incumbent = self._context.stop, self._context.incumbent
        self._target_gap = stop.target_gap if target_gap is None else target_gap
        deadline = stop.seconds + min(seconds, stop.seconds_left)
        while not self._is_done() and not self._has_given_up():
            gap_share, size = yield from self._choose_gap_share()
            too_slow = size.seconds > MAX_BUILD_TIME_SHARE * (deadline - stop.seconds)
            if too_slow or size.entries > max_entries_in_memory():
                return
            prestart()
            formulation = yield from self._formulate(gap_share, deadline)
            if formulation is None:
                return
            seconds = (deadline - stop.seconds) * (1 if gap_share == 1 else LOW_CUTOFF_TIME_SHARE)
            finished = yield from self._solve(formulation, seconds, other_steps)
            if not finished:
                self._size_budget = min(self._size_budget, size.entries) / SIZE_BUDGET_FACTOR
                return
            self._size_budget = SIZE_BUDGET_FACTOR * max(self._size_budget, size.entries)
            yield None
        if self._infeasible_verdicts == len(SETTINGS) and incumbent.placement is None:
            raise SolveError(
                "infeasible",
                "no placement serves every request and keeps every limit: "
                "the integer program has no solution",
            )

    def _new_formulation(self, gap_share: float) -> Formulation:
        """Return an empty formulation, whose cutoff lies this share of the gap above the lower bound."""
        context = self._context
        phi, bound = context.incumbent.phi, context.incumbent.lower_bound
        fixing = ReducedCostFixing(context, phi if gap_share == 1 else bound + gap_share * (phi - bound))
        return (RoutedFormulation if context.data.layout.has_load_limits else Formulation)(context, fixing)

    def _choose_gap_share(self) -> Generator[Event | None, None, tuple[float, MilpSize]]:
        """Return the largest share whose MILP is within the size budget, or else near the smallest."""
        sizes = {}
        for gap_share in GAP_SHARES:
            sizes[gap_share] = self.size(limit=max_entries_in_memory(), gap_share=gap_share)
            if sizes[gap_share].entries <= self._size_budget or self._context.incumbent.placement is None:
                return gap_share, sizes[gap_share]
            yield None
        max_entries = OVERSIZE_FACTOR * sizes[GAP_SHARES[-1]].entries
        return next((gap_share, size) for gap_share, size in sizes.items() if size.entries <= max_entries)

    def _formulate(
        self, gap_share: float, deadline: float
    ) -> Generator[Event | None, None, Formulation | None]:
        """Return the formulation, or None if the time or the memory does not allow it."""
        stop = self._context.stop
        formulation = self._new_formulation(gap_share)
        next_yield = stop.seconds + POLL_SECONDS
        for obj in range(len(self._context.data.size)):
            formulation.add(obj)
            if stop.seconds > next_yield:
                yield None
                next_yield = stop.seconds + POLL_SECONDS
                if stop.seconds > deadline or formulation.entries > max_entries_in_memory():
                    return None
        return formulation

    def _solve(
        self, formulation: Formulation, seconds: float, other_steps: SolverSteps | None
    ) -> Generator[Event | None, None, bool]:
        """Call HiGHS, and record its result. Return whether it came to an end within this time."""
        stop = self._context.stop
        phi = formulation.fixing.phi
        deadline = stop.seconds + seconds
        # With no incumbent any placement will do, since the next MILP can then have variables fixed.
        allowed_gap = math.inf
        if phi < math.inf:
            allowed_gap = TARGET_GAP_SHARE * self._target_gap * self._context.incumbent.lower_bound
        has_splits = isinstance(formulation, RoutedFormulation)
        scaled = ScaledMilp(
            formulation.finish(), formulation.constant, phi, allowed_gap, has_splits=has_splits
        )
        options = {"threads": 1, **scaled.options, **SETTINGS[self._failures]}
        with call_highs(scaled.milp, options, (1 - TIME_MARGIN) * (deadline - stop.seconds)) as call:
            try:
                while not call.done() and stop.seconds < deadline:
                    if steps := list(islice(other_steps or (), 1)):
                        yield from steps
                    else:
                        wait([call], POLL_SECONDS)
                        yield None
            finally:
                # This also runs on closing, since the result may have come during a long step of the others.
                if answered := call.done():
                    self._record_result(call.result(), formulation, scaled)
            return answered and call.result().status != "out_of_time"

    def _record_result(self, result: HighsResult, formulation: Formulation, scaled: ScaledMilp) -> None:
        """Use a result that passes the checks. Count any other, and warn the user if HiGHS is given up."""
        incumbent = self._context.incumbent
        phi_before = incumbent.phi
        if result.status == "crashed":
            # A crash says nothing about the settings, so the same ones are tried again.
            self._crashes += 1
            self._note_fault(f"failed: {result.message}")
        elif result.status == "infeasible" and incumbent.placement is None:
            self._infeasible_verdicts += 1
            self._failures += 1
            self._last_fault = "found no placement, which one verdict does not prove"
        elif fault := self._offer_result(result, formulation, scaled):
            self._failures += 1
            self._note_fault(fault)
        elif self._uses_presolve():
            # A better placement makes for another MILP, on which the first settings may prove a bound.
            self._failures = 0 if incumbent.phi < phi_before else self._failures + 1
        if self._has_given_up() and not self._is_done():
            self._context.warnings.append(
                f"HiGHS was given up, so the gap may be wider than it could be. It {self._last_fault}."
            )

    def _note_fault(self, fault: str) -> None:
        logger.warning("HiGHS %s", fault)
        self._last_fault = fault

    def _uses_presolve(self) -> bool:
        return SETTINGS[self._failures]["presolve"]

    def _has_given_up(self) -> bool:
        return self._failures == len(SETTINGS) or self._crashes == MAX_CRASHES

    def _offer_result(self, result: HighsResult, formulation: Formulation, scaled: ScaledMilp) -> str | None:
        """Offer the result's placement and bound. Return what is wrong with the result, if anything."""
        incumbent = self._context.incumbent
        fixing = formulation.fixing
        if result.status == "failed":
            return f"failed: {result.message}"
        if result.status == "infeasible":
            return "called a feasible program infeasible, and was not believed"
        if result.solution is None:
            return None
        if incumbent.offer(formulation.placement(result.solution), "exact") == math.inf:
            return "gave a placement that is not feasible, and was not believed"
        if self._uses_presolve():
            return None
        bound = scaled.bound(result)
        if not bound <= fixing.phi or min(bound, fixing.cutoff) > incumbent.phi:
            return "gave a bound above the cost of a known placement, and was not believed"
        incumbent.offer_bound(min(bound, fixing.cutoff))
        if result.status == "optimal" and fixing.cutoff == incumbent.phi and not self._is_done():
            return "called its answer optimal, but left a gap"
        return None

    def _is_done(self) -> bool:
        return meets_target(self._context.incumbent.gap, self._target_gap)
