"""`cacheplace import`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from cacheplace_app.cli import tables
from cacheplace_app.cli.files import as_json, check_outputs, write_json
from cacheplace_app.cli.plans import Current


def import_tables(
    context: typer.Context,
    demand: tables.Demand,
    access_cost: tables.AccessCost,
    sites: tables.Sites,
    objects: tables.Objects = None,
    current: Current = None,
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
