"""`cacheplace logs`, which makes a demand table from access logs."""

import csv
import gzip
import io
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, BinaryIO

import typer
from rich.progress import Progress

from cacheplace.errors import CacheplaceError, Fault, InvalidInputError
from cacheplace.wording import counted, quoted
from cacheplace_app.cli.files import STANDARD_INPUT, _is_stream, _temporary_path, check_outputs, write_text
from cacheplace_app.cli.output.figures import amount
from cacheplace_app.cli.output.progress import SECONDS_BETWEEN_LOG_LINES
from cacheplace_app.cli.output.terminal import console, print_message
from cacheplace_app.cli.traces import (
    AirportsFlag,
    DateOrderFlag,
    IgnoreHostFlag,
    KeepQueryFlag,
    KeyFlag,
    SinceFlag,
    SiteFlag,
    SitePatternFlag,
    UntilFlag,
    input_paths,
    log_options,
)

if TYPE_CHECKING:
    from cacheplace import LogCounts
    from cacheplace.importers.traces.batch import RequestBatch

# A higher level would take longer than reading the logs does.
_GZIP_LEVEL = 3


def logs(
    context: typer.Context,
    files: Annotated[
        list[Path], typer.Argument(metavar="FILES...", help="Logs, gzipped or not; - is standard input.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the demand table here.")
    ] = None,
    sizes: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write each object's size in bytes here.")
    ] = None,
    trace: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write a row for each request here: CSV, gzipped if named *.gz."),
    ] = None,
    site: SiteFlag = None,
    site_pattern: SitePatternFlag = None,
    airports: AirportsFlag = False,
    key: KeyFlag = None,
    keep_query: KeepQueryFlag = None,
    ignore_host: IgnoreHostFlag = False,
    since: SinceFlag = None,
    until: UntilFlag = None,
    date_order: DateOrderFlag = None,
    by_bytes: Annotated[
        bool, typer.Option("--by-bytes", help="Count a response as the share of the object that it sent.")
    ] = False,
) -> None:
    """Count the requests in CloudFront, Cloudflare, nginx, Varnish or JSON logs, and print a demand table."""
    # These load NumPy and numba, which the other commands should not wait for.
    from cacheplace.importers.logs.counting import count_requests
    from cacheplace.importers.logs.options import LogOptions

    options = LogOptions(**log_options(context.params))
    if STANDARD_INPUT in (output, sizes, trace):
        raise InvalidInputError([Fault("-", "is not a file name; with no --output the demand is printed")])
    paths = input_paths(files)
    check_outputs(paths, output, sizes, trace)
    with _writing_trace(trace) if trace else nullcontext() as write:
        with _showing_progress() as advance:
            counts = count_requests(paths, options, by_bytes=by_bytes, on_progress=advance, on_batch=write)
        for line in _summary_lines(counts, uses_sizes=by_bytes or sizes is not None):
            print_message(line)
        if not counts.demand:
            raise InvalidInputError([Fault("the logs", "hold no demand")])
        if sizes and not counts.sizes:
            raise InvalidInputError(
                [Fault("--sizes", "needs the sizes of responses, and the logs have none")]
            )
    if sizes:
        _write(sizes, ("object", "size"), counts.sizes.items())
    _write(output, ("site", "object", "requests"), _demand_rows(counts))


@contextmanager
def _writing_trace(path: Path) -> Iterator[Callable[["RequestBatch"], object]]:
    """Yield a function that writes requests to the file."""
    from cacheplace.importers.traces.writing import HEADER, csv_lines

    with _writing(path) as file:
        is_gzip = path.suffix.lower() == ".gz"
        with gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0) if is_gzip else nullcontext(file) as stream:
            stream.write(HEADER)
            yield lambda batch: stream.write(csv_lines(batch))


@contextmanager
def _writing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that replaces the path once it is complete. A pipe or a device is written to directly."""
    temporary = None if _is_stream(path) else _temporary_path(path)
    try:
        with (temporary or path).open("wb") as file:
            yield file
        if temporary:
            if path.exists():
                shutil.copymode(path, temporary)
            temporary.replace(path.resolve())
    except OSError as error:
        raise CacheplaceError(f"{path} cannot be written: {error.strerror}") from None
    finally:
        if temporary:
            temporary.unlink(missing_ok=True)


def _demand_rows(counts: "LogCounts") -> Iterator[tuple[str, str, str]]:
    for site, requests in counts.demand.items():
        for name, number in requests.items():
            # With just three decimals, 1.125 might be read as 1,125.
            text = str(number)
            yield site, name, text + "0" if text[-4:-3] == "." else text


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
