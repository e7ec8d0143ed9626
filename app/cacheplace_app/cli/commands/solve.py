"""`cacheplace solve`, which solves in this process or on a service."""

import sys
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.inputs.reading import parse
from cacheplace.schema import Method, Options
from cacheplace_app.cli import tables
from cacheplace_app.cli.files import as_json, check_outputs, write_bytes, write_json
from cacheplace_app.cli.interrupts import catching_interrupts
from cacheplace_app.cli.output.progress import showing_progress
from cacheplace_app.cli.output.reports import describe_comparison
from cacheplace_app.cli.output.summary import print_summary
from cacheplace_app.cli.output.terminal import print_message
from cacheplace_app.cli.plans import CurrentFlag, has_current, read_plan
from cacheplace_app.cli.remote import UrlFlag
from cacheplace_app.cli.settings import typed
from cacheplace_app.cli.solving import SolveOutput, WatchedSolve
from cacheplace_worker.environment import variable


def _option(name: str, metavar: str, description: str | None = None, envvar: str | None = None) -> Any:
    """Return the flag for a field of `Options`, with that field's own description and default."""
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
    url: UrlFlag = None,
    current: CurrentFlag = None,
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
    demand: tables.DemandFlag = None,
    access_cost: tables.AccessCostFlag = None,
    sites: tables.SitesFlag = None,
    objects: tables.ObjectsFlag = None,
    pinned: tables.PinnedFlag = None,
    forbidden: tables.ForbiddenFlag = None,
    origin_cost: tables.OriginCostFlag = None,
    mirror: tables.MirrorFlag = False,
    column: tables.ColumnFlag = None,
    encoding: tables.EncodingFlag = None,
    decimal: tables.DecimalFlag = None,
    sheet: tables.SheetFlag = None,
    layout: tables.LayoutFlag = None,
    repeats: tables.RepeatsFlag = None,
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
            solved = run.in_process(document, threads) if url is None else run.on_service(document, url)
        # The files come first, since a reader that has closed the pipe ends the command.
        try:
            if output:
                write_json(output, solved.result)
            if duals:
                _write_duals(duals, solved)
        finally:
            _report(solved, json=json, saved=output is not None, compare=has_current(document))
    raise typer.Exit(interrupts.status)


def _options(**flags: object) -> Options:
    """Return the options that these flags give. A flag that is None keeps its default."""
    return parse(Options, {name: value for name, value in flags.items() if value is not None})


def _write_duals(path: Path, solved: SolveOutput) -> None:
    if path.suffix.lower() == ".npz":
        from cacheplace.inputs.npz.files import as_bytes

        write_bytes(path, as_bytes(solved.dual_arrays()))
    else:
        write_json(path, solved.duals())


def _report(solved: SolveOutput, *, json: bool, saved: bool, compare: bool) -> None:
    """Print the result as JSON, or else its summary with hints on what to do next."""
    if json:
        sys.stdout.write(as_json(solved.result))
        sys.stdout.flush()
        return
    print_summary(solved.result)
    if compare and (current := solved.summary().current):
        print(describe_comparison(current, "the current placement"))
    if solved.job:
        print_message(f"--job {solved.job} names this plan in the other commands.")
    if not saved:
        print_message("--output FILE saves the whole plan.")
