"""A solve in this process or on a service, which give the same answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import cacheplace
from cacheplace.client import Client
from cacheplace.reports import Summary
from cacheplace.schema import Duals, Options, Progress, Result
from cacheplace_app.cli.interrupts import Interrupts
from cacheplace_app.cli.output.progress import Display
from cacheplace_app.cli.plans import checked
from cacheplace_app.cli.remote import connect

if TYPE_CHECKING:
    from cacheplace.inputs.npz.instance import Array

T = TypeVar("T")


class Answer(NamedTuple):
    """The duals and the summary take a pass over the demand, so they are made only when they are wanted."""

    result: Result
    duals: Callable[[], Duals]
    dual_arrays: Callable[[], "dict[str, Array]"]
    summary: Callable[[], Summary]
    job: str | None = None


@dataclass
class WatchedSolve:
    """One solve, which a user watches and may interrupt."""

    options: Options
    display: Display
    interrupts: Interrupts

    def here(self, document: Any, threads: int | None) -> Answer:
        instance = checked(document)
        self.display.announce("Loading the solver; the first run compiles it")
        solution = cacheplace.solve(
            instance, self.options, on_progress=self._advance, cancelled=self._cancelled, threads=threads
        )
        return Answer(solution, solution.duals, solution.dual_arrays, solution.summary)

    def on_service(self, document: Any, url: str) -> Answer:
        with connect(url) as client:
            self.interrupts.patient = True  # To quit at once would leave the job running.
            job = client.submit(document, self.options, cancelled=self.interrupts.received)
            self.display.announce(f"Waiting for job {job.id}")
            result = client.wait(job.id, on_progress=self._advance, cancelled=self._cancelled)

        def later(question: Callable[[Client, str], T]) -> Callable[[], T]:
            def ask() -> T:
                with connect(url) as client:
                    return question(client, job.id)

            return ask

        return Answer(result, later(Client.duals), later(Client.dual_arrays), later(Client.summary), job.id)

    def _advance(self, progress: Progress) -> None:
        self.interrupts.patient = True
        self.display.advance(progress)

    def _cancelled(self) -> bool:
        if received := self.interrupts.received():
            self.display.announce_stop()
        return received
