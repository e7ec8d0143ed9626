"""`cacheplace plan`, which goes from a trace to the plan for its next window."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import cacheplace
from cacheplace.errors import Fault, InvalidInputError
from cacheplace_app.cli import tables
from cacheplace_app.cli.files import check_outputs, named_files, print_json, write_bytes, write_json, writing
from cacheplace_app.cli.flags import with_flags
from cacheplace_app.cli.options import ProofFlag, SolverFlags, StartFlag, read_options
from cacheplace_app.cli.output.terminal import print_message
from cacheplace_app.cli.output.traces import print_plan
from cacheplace_app.cli.planning import ReactiveShareFlag, TraceFiles, TraceFlags, WindowFlag, working_on
from cacheplace_app.cli.remote import connect_if_given
from cacheplace_app.cli.traces import input_paths

if TYPE_CHECKING:
    from cacheplace import WindowPlan


@with_flags(SolverFlags, tables.TableFlags, TraceFlags, tables.ReadingFlags)
def plan(
    context: typer.Context,
    files: TraceFiles,
    sites: tables.SitesFlag,
    access_cost: tables.AccessCostFlag,
    window: WindowFlag = "1d",
    reactive_share: ReactiveShareFlag = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the plan here, as JSON.")
    ] = None,
    save_instance: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the instance that was solved, as JSON or .npz.")
    ] = None,
    proof: ProofFlag = None,
    json: Annotated[bool, typer.Option("--json", help="Print the plan as JSON, and no summary.")] = False,
    start: StartFlag = None,
) -> None:
    """Forecast the next window, choose how much of each cache to leave to LRU, and plan the rest."""
    flags = context.params
    options = read_options(context, start)
    if proof and not save_instance:
        raise InvalidInputError([Fault("--proof", "needs --save-instance, since verify needs the forecast")])
    check_outputs([*input_paths(files), *tables.input_files(flags)], output, save_instance, proof)
    # Only the next plan may replace the one before.
    check_outputs(named_files(flags, "current", "start"), save_instance, proof)
    network = tables.from_tables(flags)
    with working_on(files, flags) as (trace, display), connect_if_given(flags["url"]) as client:
        planned = cacheplace.plan(
            trace,
            network,
            options,
            window=window,
            reactive_share=reactive_share,
            client=client,
            threads=flags["threads"],
            on_progress=display.show,
        )
        # The plan comes last, so that whoever sees a new plan finds its other files too.
        if save_instance:
            _write_instance(save_instance, planned)
        if proof:
            write_bytes(proof, planned.proof())
        if output:
            write_json(output, planned)
    if json:
        print_json(planned)
        return
    print_plan(planned, share_is_given=reactive_share is not None)
    if planned.job_id:
        print_message(f"--job {planned.job_id} names this plan in the other commands.")
    if not output:
        print_message("--output FILE saves the whole plan.")


def _write_instance(path: Path, planned: "WindowPlan") -> None:
    if path.suffix.lower() == ".npz":
        with writing(path) as file:
            planned.array_instance().save(file)
    else:
        write_json(path, planned.instance(), exclude_none=True)
