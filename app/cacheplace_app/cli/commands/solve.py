"""`cacheplace solve`."""

import sys
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.inputs.limits import variable
from cacheplace.inputs.reading import parse
from cacheplace.schema import Method, Options
from cacheplace_app.cli import tables
from cacheplace_app.cli.files import as_json, check_outputs, write_bytes, write_json
from cacheplace_app.cli.interrupts import catching_interrupts
from cacheplace_app.cli.output.progress import showing_progress
from cacheplace_app.cli.output.reports import compared
from cacheplace_app.cli.output.summary import print_summary
from cacheplace_app.cli.output.terminal import tell
from cacheplace_app.cli.plans import Current, has_current, read_plan
from cacheplace_app.cli.remote import Url
from cacheplace_app.cli.settings import typed
from cacheplace_app.cli.solving import Answer, WatchedSolve


def _option(name: str, metavar: str, description: str | None = None, envvar: str | None = None) -> Any:
    """The flag of one of the `Options`, with that field's own description and default."""
    field = Options.model_fields[name]
    return typer.Option(
        metavar=metavar,
        help=description or field.description,
        envvar=envvar or variable(name),
        show_envvar=False,
        show_default=field.default is not None and str(field.default),
    )


def solve(
    context: typer.Context,
    instance: Annotated[
        Path | None,
        typer.Argument(help="JSON, gzipped or not, or .npz; - is standard input. Or give tables."),
    ] = None,
    url: Url = None,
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
    # CACHEPLACE_WORKERS is the number that `serve` starts.
    workers: Annotated[int | None, _option("workers", "N", envvar="CACHEPLACE_JOB_WORKERS")] = None,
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
    demand: tables.Demand = None,
    access_cost: tables.AccessCost = None,
    sites: tables.Sites = None,
    objects: tables.Objects = None,
    pinned: tables.Pinned = None,
    forbidden: tables.Forbidden = None,
    origin_cost: tables.OriginCost = None,
    mirror: tables.Mirror = False,
    column: tables.Column = None,
    encoding: tables.Encoding = None,
    decimal: tables.Decimal = None,
    sheet: tables.Sheet = None,
    layout: tables.Layout = None,
    repeats: tables.Repeats = None,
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
        workers=workers,
        glauber=None if beta is None else {"beta": beta},
        start=None if start is None else read_plan(start).placement,
    )
    check_outputs(tables.input_files(context.params), output, duals)
    document = tables.read_input(instance, current, context.params)

    with catching_interrupts() as interrupts:
        with showing_progress(options.time_limit) as display:
            run = WatchedSolve(options, display, interrupts)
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
