"""`cacheplace forecast`, which writes the demand to expect in the window after a trace's last."""

from pathlib import Path
from typing import Annotated

import typer

import cacheplace
from cacheplace_app.cli import tables
from cacheplace_app.cli.files import check_outputs, write_text
from cacheplace_app.cli.flags import with_flags
from cacheplace_app.cli.output.csv_tables import demand_table, sizes_table
from cacheplace_app.cli.output.traces import print_forecast
from cacheplace_app.cli.planning import TraceFiles, TraceFlags, WindowFlag, working_on
from cacheplace_app.cli.traces import input_paths


@with_flags(TraceFlags, tables.ReadingFlags)
def forecast(
    context: typer.Context,
    files: TraceFiles,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="Write the demand table here.")
    ],
    sizes: Annotated[Path | None, typer.Option(metavar="FILE", help="Write each object's size here.")] = None,
    window: WindowFlag = "1d",
) -> None:
    """Write the demand to expect in the next window, as tables for --demand and --objects."""
    tables.check_only_for_trace(context.params)
    check_outputs(input_paths(files), output, sizes)
    with working_on(files, context.params) as (trace, display):
        expected = cacheplace.forecast(trace, window=window)
        display.show("Writing")
        demand = demand_table(expected.demand)
        if sizes:
            write_text(sizes, sizes_table(expected.sizes))
        write_text(output, demand)
    print_forecast(expected)
