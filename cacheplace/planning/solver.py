"""Where the instances of a plan or a replay are solved: in this process, or on a service."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from cacheplace.client import Client
from cacheplace.errors import CacheplaceError
from cacheplace.inputs.reading import parse
from cacheplace.planning.instances import WindowInstance
from cacheplace.schema import Options, Result

# A backtest needs many plans, and a rough one shows as well as a proved one what a reactive share is worth.
BACKTEST_GAP = 0.01
# With hindsight the cost can be near 0, where the default gap takes long to prove and changes no figure.
HINDSIGHT_ITERATIONS = 2


class Solved(NamedTuple):
    """A result, its job if that is still on a service, and any proof that was recorded and kept."""

    result: Result
    job_id: str | None = None
    proof: bytes | None = None


class Solver:
    """Solves with the user's options, on the user's service if there is one."""

    def __init__(
        self, options: Options | Mapping[str, Any] | None, client: Client | None, threads: int | None
    ) -> None:
        self.options = options if isinstance(options, Options) else parse(Options, options or {})
        self._client = client
        self._threads = threads

    @property
    def backtest_options(self) -> Options:
        """One iteration of the auction, which is quick and gives the same plan every time."""
        kept = self.options.model_dump(include={"time_limit", "seed", "workers"})
        return Options(**kept, method="auction", target_gap=BACKTEST_GAP, max_iterations=1)

    @property
    def hindsight_options(self) -> Options:
        """The user's options, with few iterations unless the user has said when to stop."""
        options = self.options
        if options.max_iterations or options.target_gap is not None or options.method == "exact":
            return options
        return options.model_copy(update={"max_iterations": HINDSIGHT_ITERATIONS})

    def solve(self, instance: WindowInstance, options: Options, *, keep_job: bool = False) -> Solved:
        """Solve one window's instance. A job is deleted once its result is here, unless it is to be kept."""
        if self._client is None:
            from cacheplace.optimize.driver import solve  # A program that uses a service need not load it.

            solution = solve(instance.for_solver(), options, threads=self._threads)
            return Solved(solution, proof=solution.proof() if options.proof else None)
        job = self._client.submit(instance.for_solver(), options)
        try:
            result = self._client.wait(job.id)
        except BaseException:
            # After Ctrl-C nobody waits for the job, which would otherwise run to its time limit.
            self._delete(job.id)
            raise
        if keep_job:
            return Solved(result, job.id, self._client.proof(job.id) if options.proof else None)
        self._delete(job.id)
        return Solved(result)

    def _delete(self, job_id: str) -> None:
        assert self._client is not None
        with suppress(CacheplaceError):
            self._client.delete(job_id)
