"""`cacheplace import`, which makes an instance from tables."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from cacheplace_app.cli import tables
from cacheplace_app.cli.files import as_json, check_outputs, write_json
from cacheplace_app.cli.plans import CurrentFlag


def import_tables(
    context: typer.Context,
    demand: tables.DemandFlag,
    access_cost: tables.AccessCostFlag,
    sites: tables.SitesFlag,
    objects: tables.ObjectsFlag = None,
    current: CurrentFlag = None,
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
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the instance here.")
    ] = None,
) -> None:
    """Print an instance made from tables in CSV, TSV, xlsx, JSON or Parquet, gzipped or not.

    Whatever is assumed or left out is noted on standard error.
    """
    check_outputs([*tables.input_files(context.params), *filter(None, [current])], output)
    instance = tables.from_tables(context.params)
    if output:
        write_json(output, instance, exclude_none=True)
    else:
        sys.stdout.write(as_json(instance, exclude_none=True))
        sys.stdout.flush()
