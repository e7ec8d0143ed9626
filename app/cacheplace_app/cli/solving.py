"""Runs a solve in this process or on a service, with the same kind of output from both."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import cacheplace
from cacheplace.client import Client
from cacheplace.reports import Summary
from cacheplace.schema import Duals, Options, Progress, Result
from cacheplace_app.cli.interrupts import Interrupts
from cacheplace_app.cli.output.progress import ProgressDisplay
from cacheplace_app.cli.plans import validate_instance
from cacheplace_app.cli.remote import connect

if TYPE_CHECKING:
    from cacheplace.inputs.npz.instance import Array

T = TypeVar("T")


class SolveOutput(NamedTuple):
    """A result, and functions that give its duals, summary and proof, since each takes time."""

    result: Result
    duals: Callable[[], Duals]
    dual_arrays: Callable[[], "dict[str, Array]"]
    summary: Callable[[], Summary]
    proof: Callable[[], bytes]
    job: str | None = None


@dataclass
class WatchedSolve:
    """One solve, which a user watches and may interrupt."""

    options: Options
    display: ProgressDisplay
    interrupts: Interrupts

    def in_process(self, document: Any, threads: int | None) -> SolveOutput:
        """Solve in this process."""
        instance = validate_instance(document)
        self.display.announce("Loading the solver")
        solution = cacheplace.solve(
            instance, self.options, on_progress=self._advance, cancelled=self._cancelled, threads=threads
        )
        return SolveOutput(solution, solution.duals, solution.dual_arrays, solution.summary, solution.proof)

    def on_service(self, document: Any, url: str) -> SolveOutput:
        """Submit a job to the service, and wait for its result."""
        with connect(url) as client:
            self.interrupts.graceful = True  # To quit at once would leave the job running.
            job = client.submit(document, self.options, cancelled=self.interrupts.received)
            self.display.announce(f"Waiting for job {job.id}")
            result = client.wait(job.id, on_progress=self._advance, cancelled=self._cancelled)

        def later(method: Callable[[Client, str], T]) -> Callable[[], T]:
            def fetch() -> T:
                with connect(url) as client:
                    return method(client, job.id)

            return fetch

        return SolveOutput(
            result,
            later(Client.duals),
            later(Client.dual_arrays),
            later(Client.summary),
            later(Client.proof),
            job.id,
        )

    def _advance(self, progress: Progress) -> None:
        self.interrupts.graceful = True
        self.display.advance(progress)

    def _cancelled(self) -> bool:
        if received := self.interrupts.received():
            self.display.announce_stop()
        return received
