"""`cacheplace solve`."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

import cacheplace
from app.cli.files import as_json, check_outputs, read_json, write_json
from app.cli.interrupts import Interrupts, catching_interrupts
from app.cli.progress import Display, showing_progress
from app.cli.summary import print_summary
from app.cli.terminal import tell
from cacheplace.client import Client
from cacheplace.errors import Fault, InvalidInputError
from cacheplace.reading import parse
from cacheplace.schema import Duals, Method, Options, Progress, Result, SolveRequest

# The duals are as large as the demand, so they are fetched only when they are wanted.
Answer = tuple[Result, Callable[[], Duals]]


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
    instance: Annotated[Path, typer.Argument(help="A JSON file, gzipped or not; - is standard input.")],
    url: Annotated[
        str | None,
        typer.Option("--url", metavar="URL", envvar="CACHEPLACE_URL", help="Solve on this service."),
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
        Path | None, typer.Option(metavar="FILE", help="Write the duals behind the certificate here.")
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print the result as JSON, and no summary.")] = False,
) -> None:
    """Find a placement and prove how good it is, in this process or on a service.

    Ctrl-C stops early and keeps the best placement so far.
    """
    if url and threads and getattr(context.get_parameter_source("threads"), "name", "") == "COMMANDLINE":
        raise InvalidInputError([Fault("--threads", "does not go with --url: the service sets its own")])
    options = _options(
        method=method if method is not None or beta is None else "glauber",
        time_limit=time_limit,
        target_gap=target_gap,
        seed=seed,
        max_iterations=max_iterations,
        glauber=None if beta is None else {"beta": beta},
    )
    check_outputs(instance, output, duals)
    document = read_json(instance)

    with catching_interrupts() as interrupts:
        with showing_progress(options.time_limit) as display:
            run = _Run(options, display, interrupts)
            result, get_duals = run.here(document, threads) if url is None else run.on_service(document, url)
        # The files come first, since a reader that has closed the pipe ends the command.
        try:
            if output:
                write_json(output, result)
            if duals:
                write_json(duals, get_duals())
        finally:
            _report(result, json=json, saved=output is not None)
    raise typer.Exit(interrupts.status)


def _options(**flags: object) -> Options:
    return parse(Options, {name: value for name, value in flags.items() if value is not None})


def _report(result: Result, *, json: bool, saved: bool) -> None:
    if json:
        sys.stdout.write(as_json(result))
        sys.stdout.flush()
        return
    print_summary(result)
    if not saved:
        tell("--output FILE saves the whole plan.")


@dataclass
class _Run:
    """One solve, which a user watches and may interrupt."""

    options: Options
    display: Display
    interrupts: Interrupts

    def here(self, document: Any, threads: int | None) -> Answer:
        # Read as part of a request, so that every fault is worded as the API words it.
        instance = parse(SolveRequest, {"instance": document}).instance
        self.display.announce("Loading the solver; the first run compiles it")
        solution = cacheplace.solve(
            instance, self.options, on_progress=self._advance, cancelled=self._cancelled, threads=threads
        )
        return solution, solution.duals

    def on_service(self, document: Any, url: str) -> Answer:
        def get_duals() -> Duals:
            with Client(url) as client:
                return client.duals(job.id)

        with Client(url) as client:
            self.interrupts.patient = True  # To quit at once would leave the job running.
            job = client.submit(document, self.options)
            self.display.announce(f"Waiting for job {job.id}")
            result = client.wait(job.id, on_progress=self._advance, cancelled=self._cancelled)
        return result, get_duals

    def _advance(self, progress: Progress) -> None:
        self.interrupts.patient = True
        self.display.advance(progress)

    def _cancelled(self) -> bool:
        if received := self.interrupts.received():
            self.display.announce_stop()
        return received
