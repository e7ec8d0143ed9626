"""The flags for traces and logs that `logs`, `forecast`, `plan` and `replay` share."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import cacheplace
from cacheplace.errors import Fault, InvalidInputError
from cacheplace.wording import quoted
from cacheplace_app.cli.files import STANDARD_INPUT
from cacheplace_app.cli.flags import Flags
from cacheplace_app.cli.output.terminal import print_note
from cacheplace_app.cli.tables import by_table

if TYPE_CHECKING:
    from cacheplace import Trace

_PANEL = "Which requests to read, and how"


def _value(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description, rich_help_panel=_PANEL)


def _switch(name: str, description: str) -> Any:
    return typer.Option(name, help=description, rich_help_panel=_PANEL)


SiteFlag = Annotated[str | None, _value("ID", "Count every line of a log for this site.")]
SitePatternFlag = Annotated[
    str | None, _value("REGEX", "Take the site from each file's path: this pattern's first group.")
]
AirportsFlag = Annotated[bool, _switch("--airports", "Shorten a site such as FRA56-C1 to FRA.")]
KeyFlag = Annotated[
    list[str] | None,
    _value(
        "ROLE=FIELD", "The log's field for site, object, host, method, status, size, time or another role."
    ),
]
LogFormatFlag = Annotated[
    str | None, _value("DIRECTIVE", "The nginx log_format or Apache LogFormat that wrote the lines.")
]
DropFlag = Annotated[
    list[str] | None,
    _value("FIELD=VALUE", "Leave out the lines with this value, or with != all others; * matches any text."),
]
KeepQueryFlag = Annotated[list[str] | None, _value("NAME", "Keep this query parameter in an object's id.")]
IgnoreHostFlag = Annotated[bool, _switch("--ignore-host", "Leave the host out of an object's id.")]
SinceFlag = Annotated[str | None, _value("TIME", "Leave out requests before this time, such as 2026-03-01.")]
UntilFlag = Annotated[str | None, _value("TIME", "Leave out requests at this time or later.")]
DateOrderFlag = Annotated[str | None, _value("dmy|mdy", "How to read a date such as 01/02/2026.")]


def open_trace(
    files: Iterable[Path], flags: Flags, on_progress: Callable[[float], None] | None = None
) -> "Trace":
    """Return the trace in these files. Table settings apply if they are for `trace` or for every table."""
    settings = {name: by_table({name: flags.get(name)}, name) for name in ("encoding", "decimal", "sheet")}
    columns = by_table({"column": flags.get("column")}, "column")
    return cacheplace.Trace(
        input_paths(files),
        **log_options(flags),
        columns={key: name for key, name in columns.items() if key.startswith("trace.")},
        encoding=_for_trace(settings["encoding"]),
        decimal=_for_trace(settings["decimal"]),
        sheet=_for_trace(settings["sheet"]),
        on_note=print_note,
        on_progress=on_progress,
    )


def _for_trace(values: dict[str, str]) -> str | None:
    return values.get("trace", values.get(""))


def input_paths(files: Iterable[Path]) -> list[Path]:
    """Return the paths to read, with the device in place of `-`."""
    return [Path("/dev/stdin") if Path(file) == STANDARD_INPUT else Path(file) for file in files]


def log_options(flags: Flags) -> dict[str, Any]:
    """Return the arguments that `count_logs` and `Trace` share."""
    site, pattern = flags.get("site"), flags.get("site_pattern")
    if site is not None and pattern is not None:
        raise InvalidInputError([Fault("--site-pattern", "does not go with --site")])
    return {
        "site": site if pattern is None else _site_finder(pattern),
        "keys": _keys(flags.get("key") or []),
        **{name: flags.get(name) or [] for name in ("drop", "keep_query")},
        **{name: bool(flags.get(name)) for name in ("ignore_host", "airports")},
        **{name: flags.get(name) for name in ("log_format", "since", "until", "date_order")},
    }


def _keys(mappings: list[str]) -> dict[str, str]:
    """Return the values of `--key` as a mapping from a role to the log's field."""
    keys: dict[str, str] = {}
    for mapping in mappings:
        field, _, key = mapping.partition("=")
        if not key:
            raise InvalidInputError(
                [Fault("--key", f"takes FIELD=KEY, such as object=url, not {quoted(mapping)}")]
            )
        if keys.setdefault(field, key) != key:
            raise InvalidInputError([Fault("--key", f"gives two keys for {quoted(field)}")])
    return keys


def _site_finder(pattern: str) -> Callable[[Path], str]:
    """Return a function from a path to its site, which is the pattern's first group or else its match."""
    try:
        compiled = re.compile(pattern)
    except re.error as error:
        raise InvalidInputError([Fault("--site-pattern", f"is not a regular expression: {error}")]) from None

    def find(path: Path) -> str:
        match = compiled.search(path.as_posix())
        if match and (site := match[min(compiled.groups, 1)]):
            return site
        raise InvalidInputError([Fault(str(path), "has no site that --site-pattern matches")])

    return find
