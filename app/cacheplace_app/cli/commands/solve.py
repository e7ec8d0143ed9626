"""`cacheplace solve`, which solves in this process or on a service."""

from pathlib import Path
from typing import Annotated

import typer

from cacheplace_app.cli import tables
from cacheplace_app.cli.files import check_outputs, print_json, write_bytes, write_json
from cacheplace_app.cli.flags import with_flags
from cacheplace_app.cli.interrupts import catching_interrupts
from cacheplace_app.cli.options import ProofFlag, SolverFlags, StartFlag, read_options
from cacheplace_app.cli.output.progress import showing_progress
from cacheplace_app.cli.output.reports import describe_comparison
from cacheplace_app.cli.output.summary import print_summary
from cacheplace_app.cli.output.terminal import print_message
from cacheplace_app.cli.plans import CurrentFlag, has_current
from cacheplace_app.cli.solving import SolveOutput, WatchedSolve


@with_flags(SolverFlags, tables.TableFlags, tables.ReadingFlags)
def solve(
    context: typer.Context,
    instance: Annotated[
        Path | None,
        typer.Argument(help="JSON, gzipped or not, or .npz; - is standard input. Or give tables."),
    ] = None,
    current: CurrentFlag = None,
    start: StartFlag = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the result here, as JSON.")
    ] = None,
    duals: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the duals here, as JSON or .npz.")
    ] = None,
    proof: ProofFlag = None,
    json: Annotated[bool, typer.Option("--json", help="Print the result as JSON, and no summary.")] = False,
    demand: tables.DemandFlag = None,
    access_cost: tables.AccessCostFlag = None,
    sites: tables.SitesFlag = None,
) -> None:
    """Find a placement and prove how good it is, in this process or on a service.

    Ctrl-C stops early and keeps the best placement so far.
    """
    options = read_options(context, start)
    url, threads = context.params["url"], context.params["threads"]
    check_outputs(tables.input_files(context.params), output, duals, proof)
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
            if proof:
                write_bytes(proof, solved.proof())
        finally:
            _report(solved, json=json, saved=output is not None, compare=has_current(document))
    raise typer.Exit(interrupts.status)


def _write_duals(path: Path, solved: SolveOutput) -> None:
    if path.suffix.lower() == ".npz":
        from cacheplace.inputs.npz.files import as_bytes

        write_bytes(path, as_bytes(solved.dual_arrays()))
    else:
        write_json(path, solved.duals())


def _report(solved: SolveOutput, *, json: bool, saved: bool, compare: bool) -> None:
    """Print the result as JSON, or else its summary with hints on what to do next."""
    if json:
        print_json(solved.result)
        return
    print_summary(solved.result)
    if compare and (current := solved.summary().current):
        print(describe_comparison(current, "the current placement"))
    if solved.job:
        print_message(f"--job {solved.job} names this plan in the other commands.")
    if not saved:
        print_message("--output FILE saves the whole plan.")
