"""`cacheplace solve`."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, get_args

import typer

import cacheplace
from app.cli import importing
from app.cli.files import as_json, check_outputs, write_bytes, write_json
from app.cli.interrupts import Interrupts, catching_interrupts
from app.cli.plans import Current, checked, has_current, read_plan
from app.cli.progress import Display, showing_progress
from app.cli.remote import connect
from app.cli.settings import typed
from app.cli.summary import print_summary
from app.cli.tables import compared
from app.cli.terminal import tell
from cacheplace.errors import Fault, InvalidInputError
from cacheplace.inputs.reading import parse
from cacheplace.reports import Summary
from cacheplace.schema import Duals, Method, Options, Progress, Result

if TYPE_CHECKING:
    from cacheplace.inputs.npz.instance import Array


class Answer(NamedTuple):
    """The duals and the summary take a pass over the demand, so they are made only when they are wanted."""

    result: Result
    duals: Callable[[], Duals]
    dual_arrays: Callable[[], "dict[str, Array]"]
    summary: Callable[[], Summary]
    job: str | None = None


def _option(name: str, metavar: str, description: str | None = None) -> Any:
    """The flag of one of the `Options`, with that field's own description and default."""
    field = Options.model_fields[name]
    return typer.Option(
        metavar=metavar,
        help=description or field.description,
        envvar=f"CACHEPLACE_{name.upper()}",
        show_envvar=False,
        show_default=field.default is not None and str(field.default),
    )


def solve(
    context: typer.Context,
    instance: Annotated[
        Path | None,
        typer.Argument(help="JSON, gzipped or not, or .npz; - is standard input. Or give tables."),
    ] = None,
    url: Annotated[
        str | None,
        typer.Option(
            "--url",
            metavar="URL",
            envvar="CACHEPLACE_URL",
            help="Solve on this service; its key is CACHEPLACE_API_KEY.",
        ),
    ] = None,
    current: Current = None,
    start: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Start from this plan, and not from the current one.")
    ] = None,
    method: Annotated[str | None, _option("method", "NAME", f"One of {', '.join(get_args(Method))}.")] = None,
    time_limit: Annotated[float | None, _option("time_limit", "SECONDS")] = None,
    target_gap: Annotated[float | None, _option("target_gap", "FRACTION")] = None,
    seed: Annotated[int | None, _option("seed", "N", "The seed of the random choices.")] = None,
    max_iterations: Annotated[int | None, _option("max_iterations", "N")] = None,
    beta: Annotated[
        float | None,
        typer.Option(
            metavar="NUMBER", envvar="CACHEPLACE_BETA", help="Run glauber at this β, and do not anneal."
        ),
    ] = None,
    threads: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, envvar="CACHEPLACE_THREADS", help="One for every core if left out."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the result here, as JSON.")
    ] = None,
    duals: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the duals here, as JSON or .npz.")
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print the result as JSON, and no summary.")] = False,
    demand: importing.Demand = None,
    access_cost: importing.AccessCost = None,
    sites: importing.Sites = None,
    objects: importing.Objects = None,
    pinned: importing.Pinned = None,
    forbidden: importing.Forbidden = None,
    origin_cost: importing.OriginCost = None,
    mirror: importing.Mirror = False,
    column: importing.Column = None,
    encoding: importing.Encoding = None,
    decimal: importing.Decimal = None,
    sheet: importing.Sheet = None,
    layout: importing.Layout = None,
    repeats: importing.Repeats = None,
) -> None:
    """Find a placement and prove how good it is, in this process or on a service.

    Ctrl-C stops early and keeps the best placement so far.
    """
    if url and threads and typed(context, "threads"):
        raise InvalidInputError([Fault("--threads", "does not go with --url: the service sets its own")])
    options = _options(
        method=method if method is not None or beta is None else "glauber",
        time_limit=time_limit,
        target_gap=target_gap,
        seed=seed,
        max_iterations=max_iterations,
        glauber=None if beta is None else {"beta": beta},
        start=None if start is None else read_plan(start).placement,
    )
    check_outputs(importing.input_files(context.params), output, duals)
    document = importing.read_input(instance, current, context.params)

    with catching_interrupts() as interrupts:
        with showing_progress(options.time_limit) as display:
            run = _Run(options, display, interrupts)
            answer = run.here(document, threads) if url is None else run.on_service(document, url)
        # The files come first, since a reader that has closed the pipe ends the command.
        try:
            if output:
                write_json(output, answer.result)
            if duals:
                _write_duals(duals, answer)
        finally:
            _report(answer, json=json, saved=output is not None, compare=has_current(document))
    raise typer.Exit(interrupts.status)


def _options(**flags: object) -> Options:
    return parse(Options, {name: value for name, value in flags.items() if value is not None})


def _write_duals(path: Path, answer: Answer) -> None:
    if path.suffix.lower() == ".npz":
        from cacheplace.inputs.npz.files import as_bytes

        write_bytes(path, as_bytes(answer.dual_arrays()))
    else:
        write_json(path, answer.duals())


def _report(answer: Answer, *, json: bool, saved: bool, compare: bool) -> None:
    if json:
        sys.stdout.write(as_json(answer.result))
        sys.stdout.flush()
        return
    print_summary(answer.result)
    if compare and (current := answer.summary().current):
        print(compared(current, "the current placement"))
    if answer.job:
        tell(f"--job {answer.job} names this plan in the other commands.")
    if not saved:
        tell("--output FILE saves the whole plan.")


@dataclass
class _Run:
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
        def get_duals() -> Duals:
            with connect(url) as client:
                return client.duals(job.id)

        def get_dual_arrays() -> "dict[str, Array]":
            with connect(url) as client:
                return client.dual_arrays(job.id)

        def get_summary() -> Summary:
            with connect(url) as client:
                return client.summary(job.id)

        with connect(url) as client:
            self.interrupts.patient = True  # To quit at once would leave the job running.
            job = client.submit(document, self.options, cancelled=self.interrupts.received)
            self.display.announce(f"Waiting for job {job.id}")
            result = client.wait(job.id, on_progress=self._advance, cancelled=self._cancelled)
        return Answer(result, get_duals, get_dual_arrays, get_summary, job.id)

    def _advance(self, progress: Progress) -> None:
        self.interrupts.patient = True
        self.display.advance(progress)

    def _cancelled(self) -> bool:
        if received := self.interrupts.received():
            self.display.announce_stop()
        return received
