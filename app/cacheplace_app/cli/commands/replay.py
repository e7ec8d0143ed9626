"""`cacheplace replay`, which plays a trace under each policy and says whether planning pays."""

from pathlib import Path
from typing import Annotated, get_args

import typer

import cacheplace
from cacheplace.reports.traces import Policy
from cacheplace_app.cli import tables
from cacheplace_app.cli.files import check_outputs, named_files, print_json, write_text
from cacheplace_app.cli.flags import with_flags
from cacheplace_app.cli.options import SolverFlags, read_options
from cacheplace_app.cli.output.traces import print_replay
from cacheplace_app.cli.planning import ReactiveShareFlag, TraceFiles, TraceFlags, WindowFlag, working_on
from cacheplace_app.cli.plans import read_placement
from cacheplace_app.cli.remote import connect_if_given
from cacheplace_app.cli.traces import input_paths


@with_flags(SolverFlags, tables.TableFlags, TraceFlags, tables.ReadingFlags)
def replay(
    context: typer.Context,
    files: TraceFiles,
    sites: tables.SitesFlag,
    access_cost: tables.AccessCostFlag,
    window: WindowFlag = "1d",
    skip: Annotated[
        int, typer.Option(metavar="N", help="Play the first N windows, but do not count them.")
    ] = 0,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help=f"One of {', '.join(get_args(Policy))}; repeat it. All if left out."
        ),
    ] = None,
    plan: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The plan or table that the policy fixed holds.")
    ] = None,
    reactive_share: ReactiveShareFlag = None,
    json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON, and no table.")] = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write an HTML page with plots by window here.")
    ] = None,
) -> None:
    """Play a trace under LRU, under plans and under other policies, and say whether planning pays."""
    flags = context.params
    options = read_options(context)
    inputs = [*input_paths(files), *tables.input_files(flags), *named_files(flags, "current", "plan")]
    check_outputs(inputs, report)
    network = tables.from_tables(flags)
    placement = None if plan is None else read_placement(plan)
    with working_on(files, flags) as (trace, display), connect_if_given(flags["url"]) as client:
        replayed = cacheplace.replay(
            trace,
            network,
            options,
            policies=policy or None,
            window=window,
            skip=skip,
            placement=placement,
            reactive_share=reactive_share,
            client=client,
            threads=flags["threads"],
            on_progress=lambda name, fraction: display.show(f"Playing {name}", fraction),
        )
    # The file comes first, since a reader that has closed the pipe ends the command.
    try:
        if report:
            from cacheplace_app.cli.replay_page.page import replay_page

            write_text(report, replay_page(replayed, files))
    finally:
        if json:
            print_json(replayed)
        else:
            print_replay(replayed)
