"""`cacheplace import`, which makes an instance from tables."""

from pathlib import Path
from typing import Annotated

import typer

from cacheplace_app.cli import tables
from cacheplace_app.cli.files import check_outputs, named_files, print_json, write_json
from cacheplace_app.cli.flags import with_flags


@with_flags(tables.TableFlags, tables.ReadingFlags)
def import_tables(
    context: typer.Context,
    demand: tables.DemandFlag,
    access_cost: tables.AccessCostFlag,
    sites: tables.SitesFlag,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the instance here.")
    ] = None,
) -> None:
    """Print an instance made from tables in CSV, TSV, Markdown, xlsx, JSON or Parquet, gzipped or not.

    Whatever is assumed or left out is noted on standard error.
    """
    check_outputs([*tables.input_files(context.params), *named_files(context.params, "current")], output)
    instance = tables.from_tables(context.params)
    if output:
        write_json(output, instance, exclude_none=True)
    else:
        print_json(instance, exclude_none=True)
