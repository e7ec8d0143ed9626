"""The flags for tables that several commands share, and the instance they give."""

from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import typer

import cacheplace
from cacheplace.errors import Fault, InvalidInputError, raise_if_any
from cacheplace.importers.spellings import Spellings, matched_placement
from cacheplace.schema import Instance
from cacheplace.wording import quoted
from cacheplace_app.cli.files import named_files
from cacheplace_app.cli.flags import Flags
from cacheplace_app.cli.output.terminal import print_note
from cacheplace_app.cli.plans import CurrentFlag, is_table, read_instance, read_plan
from cacheplace_app.cli.settings import flag

_REQUIRED = ("demand", "access_cost", "sites")
_TABLES = (*_REQUIRED, "objects", "pinned", "forbidden", "links")
_SETTINGS = ("encoding", "decimal", "sheet", "layout", "repeats")
_TRACE = "trace"
# These flags also say how to read a trace.
_READING = ("column", "encoding", "decimal", "sheet")


def _table(description: str, metavar: str = "FILE") -> Any:
    return typer.Option(metavar=metavar, help=description, rich_help_panel="Tables")


def _setting(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description, rich_help_panel="How to read the tables")


DemandFlag = Annotated[Path | None, _table("Requests by site and object: a row for each pair, or a matrix.")]
AccessCostFlag = Annotated[Path | None, _table("The cost, such as latency, from each site to each site.")]
SitesFlag = Annotated[Path | None, _table("Each site's capacity, and perhaps its origin_cost and max_load.")]


@dataclass
class TableFlags:
    """The optional tables."""

    objects: Annotated[Path | None, _table("Each object's size, and perhaps its min_copies.")] = None
    current: CurrentFlag = None
    pinned: Annotated[Path | None, _table("Copies that must be there, as site and object.")] = None
    forbidden: Annotated[Path | None, _table("Copies that must not be there, as site and object.")] = None
    links: Annotated[Path | None, _table("Limits on traffic, as link, client, cache and max_load.")] = None
    origin_cost: Annotated[float | None, _table("The cost of one request to the origin.", "NUMBER")] = None
    mirror: Annotated[
        bool,
        typer.Option("--mirror", help="Take a missing cost from the way back.", rich_help_panel="Tables"),
    ] = False
    layout: Annotated[
        list[str] | None, _setting("[TABLE=]NAME", "pairs, matrix, transposed or requests.")
    ] = None
    repeats: Annotated[list[str] | None, _setting("[TABLE=]HOW", "Combine repeated pairs: sum or mean.")] = (
        None
    )


@dataclass
class ReadingFlags:
    """How to read a table of any kind."""

    column: Annotated[
        list[str] | None, _setting("TABLE.ROLE=NAME", "Name a column: demand.site=POP, trace.time=ts.")
    ] = None
    encoding: Annotated[
        list[str] | None, _setting("[TABLE=]NAME", "The code page of text that is not Unicode.")
    ] = None
    decimal: Annotated[
        list[str] | None, _setting("[TABLE=]MARK", "The decimal mark: a point or a comma.")
    ] = None
    sheet: Annotated[list[str] | None, _setting("[TABLE=]NAME", "The sheet of a workbook.")] = None


def input_files(flags: Flags) -> list[Path]:
    """Return the files that no output may replace.

    A saved plan is not among them, since a nightly run reads it as `--current` and then writes the next one.
    """
    files = named_files(flags, "instance", *_TABLES)
    return files + [path for path in named_files(flags, "current") if is_table(path)]


def read_input(instance: Path | None, current: Path | None, flags: Flags) -> Any:
    """Return the instance, not yet checked, from its own file or from tables."""
    if instance is None:
        if missing := [flag(name) for name in _REQUIRED if flags[name] is None]:
            cause = f"needs an instance, or tables: {' and '.join(missing)} would complete them"
            raise InvalidInputError([Fault("the command", cause)])
        return from_tables(flags).model_dump(exclude_none=True)
    unusable = [name for name in (*_TABLES, "origin_cost") if flags[name] is not None]
    optional = ["mirror"] if current and is_table(current) else ["mirror", "column", *_SETTINGS]
    unusable += [name for name in optional if flags[name]]
    raise_if_any(Fault(flag(name), "is for tables, and does not go with an instance") for name in unusable)
    return read_instance(instance, current, to_send=flags["url"] is not None, **_settings(flags))


def from_tables(flags: Flags) -> Instance:
    """Return the instance that the tables make, or the network if the command has no `--demand`.

    `--current` may be a table or a saved plan.
    """
    current = Path(flags["current"]) if flags["current"] else None
    plan = read_plan(current) if current and not is_table(current) else None
    instance = cacheplace.read_tables(
        **{name: flags[name] for name in (*_TABLES, "origin_cost", "mirror") if name in flags},
        **_settings(flags),
        current=None if plan else current,
        on_note=print_note,
    )
    if plan:
        requested = instance.demand.values() if isinstance(instance.demand, dict) else ()
        objects = Spellings(chain((item.id for item in instance.objects or ()), *requested))
        sites = Spellings(cache.id for cache in instance.caches)
        instance.current = matched_placement(plan.placement, sites, objects)
    return instance


def check_only_for_trace(flags: Flags) -> None:
    """Reject a flag that is for a table other than the trace, in a command that reads no other."""
    raise_if_any(
        Fault(flag(name), f'names the table {quoted(table)}, but takes "{_TRACE}"')
        for name in _READING
        for key in by_table(flags, name)
        if (table := key.partition(".")[0]) not in ("", _TRACE)
    )


def _settings(flags: Flags) -> dict[str, Any]:
    """Return the flags on how to read the tables, as arguments of `read_tables`."""
    settings = {name: by_table(flags, name) for name in ("column", *_SETTINGS)}
    if "demand" not in flags:
        # The command reads a trace, which takes its own settings.
        for name in _READING:
            settings[name] = {
                key: value for key, value in settings[name].items() if key.partition(".")[0] != _TRACE
            }
    return {"columns": settings.pop("column"), **settings}


def by_table(flags: Flags, name: str) -> dict[str, str]:
    """Return the values of a repeated `[TABLE=]VALUE` flag by table. The key "" stands for all the others."""
    values: dict[str, str] = {}
    for given in flags[name] or ():
        key, value = given.split("=", 1) if "=" in given else ("", given)
        if name == "column" and "." not in key:
            raise InvalidInputError(
                [Fault("--column", f"is {quoted(given)}, but must be like demand.site=POP")]
            )
        if values.setdefault(key, value) != value:
            raise InvalidInputError([Fault(flag(name), f"is both {quoted(values[key])} and {quoted(value)}")])
    return values
