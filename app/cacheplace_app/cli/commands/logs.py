"""`cacheplace logs`, which makes a demand table from access logs."""

import csv
import io
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.progress import Progress

import cacheplace
from cacheplace.errors import Fault, InvalidInputError
from cacheplace.wording import counted, quoted
from cacheplace_app.cli.files import STANDARD_INPUT, check_outputs, write_text
from cacheplace_app.cli.output.figures import amount
from cacheplace_app.cli.output.progress import SECONDS_BETWEEN_LOG_LINES
from cacheplace_app.cli.output.terminal import console, print_message

if TYPE_CHECKING:
    from cacheplace import LogCounts


def logs(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILES...", help="Logs, gzipped or not; - is standard input.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the demand table here.")
    ] = None,
    sizes: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write each object's size in bytes here.")
    ] = None,
    site: Annotated[str | None, typer.Option(metavar="ID", help="Count every line for this site.")] = None,
    site_pattern: Annotated[
        str | None,
        typer.Option(
            metavar="REGEX", help="Take the site from each file's path: this pattern's first group."
        ),
    ] = None,
    airports: Annotated[
        bool, typer.Option("--airports", help="Shorten a site such as FRA56-C1 to FRA.")
    ] = False,
    key: Annotated[
        list[str] | None,
        typer.Option(metavar="FIELD=KEY", help="The JSON key of site, object, host, method, status or size."),
    ] = None,
    keep_query: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Keep this query parameter in an object's id.")
    ] = None,
    ignore_host: Annotated[
        bool, typer.Option("--ignore-host", help="Leave the host out of an object's id.")
    ] = False,
    by_bytes: Annotated[
        bool, typer.Option("--by-bytes", help="Count a response as the share of the object that it sent.")
    ] = False,
) -> None:
    """Count the requests in CloudFront, Cloudflare, nginx, Varnish or JSON logs, and print a demand table."""
    if site is not None and site_pattern is not None:
        raise InvalidInputError([Fault("--site-pattern", "does not go with --site")])
    if STANDARD_INPUT in (output, sizes):
        raise InvalidInputError([Fault("-", "is not a file name; with no --output the demand is printed")])
    paths = [Path("/dev/stdin") if file == STANDARD_INPUT else file for file in files]
    check_outputs(paths, output, sizes)
    with _showing_progress() as advance:
        counts = cacheplace.count_logs(
            paths,
            site=site if site_pattern is None else _site_finder(site_pattern),
            keys=_keys(key or []),
            keep_query=keep_query or [],
            ignore_host=ignore_host,
            airports=airports,
            by_bytes=by_bytes,
            on_progress=advance,
        )
    for line in _summary_lines(counts, uses_sizes=by_bytes or sizes is not None):
        print_message(line)
    if not counts.demand:
        raise InvalidInputError([Fault("the logs", "hold no demand")])
    if sizes:
        if not counts.sizes:
            raise InvalidInputError(
                [Fault("--sizes", "needs the sizes of responses, and the logs have none")]
            )
        _write(sizes, ("object", "size"), counts.sizes.items())
    _write(output, ("site", "object", "requests"), _demand_rows(counts))


def _demand_rows(counts: "LogCounts") -> Iterator[tuple[str, str, str]]:
    for site, requests in counts.demand.items():
        for name, number in requests.items():
            # With just three decimals, 1.125 might be read as 1,125.
            text = str(number)
            yield site, name, text + "0" if text[-4:-3] == "." else text


def _keys(mappings: list[str]) -> dict[str, str]:
    """Return the values of `--key` as a mapping from field to JSON key."""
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


@contextmanager
def _showing_progress() -> Iterator[Callable[[float], None]]:
    """Yield a function that shows the fraction read, as a bar on a terminal or as lines in a log."""
    screen = console(stderr=True)
    next_line_at = time.monotonic() + SECONDS_BETWEEN_LOG_LINES
    with Progress(
        console=screen, transient=True, redirect_stdout=False, disable=not screen.is_interactive
    ) as bar:
        task = bar.add_task("Reading logs", total=None)

        def advance(fraction: float) -> None:
            nonlocal next_line_at
            bar.update(task, completed=fraction, total=1)
            if bar.disable and time.monotonic() >= next_line_at:
                next_line_at = time.monotonic() + SECONDS_BETWEEN_LOG_LINES
                print_message(f"Read {fraction:.0%} of the logs")

        yield advance


def _summary_lines(counts: "LogCounts", *, uses_sizes: bool) -> Iterator[str]:
    """Yield the lines that tell the user what was counted, skipped and guessed."""
    lines = counted(counts.counted + sum(counts.skipped.values()), "line")
    objects = set().union(*counts.demand.values())
    sites = counted(len(counts.demand), "site")
    yield f"Counted {counts.counted:,} of {lines}: {counted(len(objects), 'object')} at {sites}."
    for reason, number in counts.skipped.items():
        yield f"Skipped {counted(number, 'line')}: {reason}."
    if 0 < sum(name.startswith("/") for name in objects) < len(objects):
        yield "Only some lines name a host, so an object may have two ids; --ignore-host joins them."
    if uses_sizes and (partial := counts.partial_sizes):
        yield f"The size is a lower limit for {_first_and_count(partial)}: only parts were sent."
    if uses_sizes and (guessed := counts.guessed_sizes):
        median = amount(counts.sizes[guessed[0]])
        yield f"No line gives a size for {_first_and_count(guessed)}: the median, {median} bytes, stands in."


def _first_and_count(objects: list[str]) -> str:
    """Return the first object's id and the count of the others."""
    first = quoted(objects[0])
    return first if len(objects) == 1 else f"{first} and {len(objects) - 1:,} more"


def _write(path: Path | None, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV table to a file, or else to standard output.

    The ids need no escaping, since `count_logs` has encoded what a terminal or a spreadsheet would act on.
    """
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(header)
    table.writerows(rows)
    if path:
        write_text(path, text.getvalue())
    else:
        sys.stdout.buffer.write(text.getvalue().encode())
        sys.stdout.flush()
