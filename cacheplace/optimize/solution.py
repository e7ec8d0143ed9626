"""`Solution`, the result of `solve`. It keeps its instance, and so can give duals and reports."""

from functools import cached_property
from typing import Any

from numpy.typing import NDArray
from pydantic import PrivateAttr

from cacheplace.analysis.plan import Plan
from cacheplace.model.duals import dual_arrays, name_duals
from cacheplace.model.outcome import Outcome, recorded_proof
from cacheplace.model.problem import Problem
from cacheplace.reports import Changes, DiskRanking, Explanation, Failures, Routing, Summary
from cacheplace.schema import Duals, Result


class Solution(Result):
    """A `Result` that also gives its duals, and the reports on its placement."""

    _problem: Problem = PrivateAttr()
    _outcome: Outcome = PrivateAttr()

    @classmethod
    def _of(cls, problem: Problem, outcome: Outcome) -> "Solution":
        solution = cls.model_construct(**dict(outcome.result))
        solution._problem, solution._outcome = problem, outcome
        return solution

    @cached_property
    def _plan(self) -> Plan:
        return Plan(self._problem, self.placement or {}, self)

    def duals(self) -> Duals:
        """Return the dual values from which the certificate can be recomputed."""
        return name_duals(self._problem, self._outcome.duals)

    def dual_arrays(self) -> dict[str, NDArray[Any]]:
        """Return the duals as arrays, for an instance with too many fees to name each one."""
        return {name: array.copy() for name, array in dual_arrays(self._problem, self._outcome.duals).items()}

    def proof(self) -> bytes:
        """Return the proof file, for `verify`. The solve must have had the option `proof`."""
        return recorded_proof(self._outcome.proof)

    def changes(self, cache: str | None = None) -> Changes:
        """Return what each cache, or this one, fetches and evicts, in the order in which to do it."""
        return self._plan.changes(cache)

    def routing(
        self, client: str | None = None, object: str | None = None, offset: int = 0, limit: int | None = None
    ) -> Routing:
        """Return where each client gets each object that it requests, and where it falls back."""
        return self._plan.routing(client, object, offset, limit)

    def summary(self) -> Summary:
        """Return the cost, the shares of the requests, each cache's fill and load, and two comparisons."""
        return self._plan.summary()

    def failures(self) -> Failures:
        """Return what the loss of each cache would cost."""
        return self._plan.failures()

    def why(self, object: str) -> Explanation:
        """Return where an object is, what each copy saves, and what it bids at the other caches."""
        return self._plan.why(object)

    def disk(self) -> DiskRanking:
        """Return the caches, ranked by what one more unit of capacity is worth."""
        return self._plan.disk()
