"""`cacheplace logs`, which makes a demand table from access logs."""

import gzip
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.wording import counted, quoted
from cacheplace_app.cli.files import STANDARD_INPUT, check_outputs, write_text, writing
from cacheplace_app.cli.flags import with_flags
from cacheplace_app.cli.output.csv_tables import demand_table, sizes_table
from cacheplace_app.cli.output.figures import amount
from cacheplace_app.cli.output.progress import showing_steps
from cacheplace_app.cli.output.terminal import print_message, print_note
from cacheplace_app.cli.planning import TraceFlags
from cacheplace_app.cli.traces import input_paths, log_options

if TYPE_CHECKING:
    from cacheplace import LogCounts
    from cacheplace.importers.traces.batch import RequestBatch

# A higher level would take longer than reading the logs does.
_GZIP_LEVEL = 3


@with_flags(TraceFlags)
def logs(
    context: typer.Context,
    files: Annotated[
        list[Path], typer.Argument(metavar="FILES...", help="Logs, compressed or not; - is standard input.")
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
    by_bytes: Annotated[
        bool, typer.Option("--by-bytes", help="Count a response as the share of the object that it sent.")
    ] = False,
) -> None:
    """Count the requests in the access logs of a CDN or a web server, and print a demand table."""
    # These load NumPy and numba, which the other commands should not wait for.
    from cacheplace.importers.logs.counting import count_requests
    from cacheplace.importers.logs.options import LogOptions

    options = LogOptions(**log_options(context.params))
    if STANDARD_INPUT in (output, sizes, trace):
        raise InvalidInputError([Fault("-", "is not a file name; with no --output the demand is printed")])
    paths = input_paths(files)
    check_outputs(paths, output, sizes, trace)
    with _writing_trace(trace) if trace else nullcontext() as write:
        with showing_steps() as display:
            display.show("Reading")
            advance = partial(display.show, "Reading")
            counts = count_requests(paths, options, by_bytes=by_bytes, on_progress=advance, on_batch=write)
        for line in _summary_lines(counts, uses_sizes=by_bytes or sizes is not None):
            print_message(line)
        for note in counts.notes:
            print_note(note)
        if not counts.demand:
            raise InvalidInputError([Fault("the logs", "hold no demand")])
        if sizes:
            _check_sizes(counts)
    if sizes:
        write_text(sizes, sizes_table(counts.sizes))
    if output:
        write_text(output, demand_table(counts.demand))
    else:
        sys.stdout.buffer.write(demand_table(counts.demand).encode())
        sys.stdout.flush()


def _check_sizes(counts: "LogCounts") -> None:
    """Reject logs with no sizes, or in which each of several objects is empty."""
    if not counts.sizes or (len(counts.sizes) > 1 and max(counts.sizes.values()) == 1):
        found = "have only empty ones" if counts.sizes else "have none"
        advice = "name their field with --key size=KEY or --log-format"
        raise InvalidInputError(
            [Fault("--sizes", f"needs the sizes of responses, and the logs {found}; {advice}")]
        )


@contextmanager
def _writing_trace(path: Path) -> Iterator[Callable[["RequestBatch"], object]]:
    """Yield a function that writes requests to the file."""
    from cacheplace.importers.traces.writing import HEADER, csv_lines

    with writing(path) as file:
        is_gzip = path.suffix.lower() == ".gz"
        with gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0) if is_gzip else nullcontext(file) as stream:
            stream.write(HEADER)
            yield lambda batch: stream.write(csv_lines(batch))


def _summary_lines(counts: "LogCounts", *, uses_sizes: bool) -> Iterator[str]:
    """Yield the lines that tell the user what was understood, counted, skipped and guessed."""
    lines = counted(counts.counted + sum(counts.skipped.values()), "line")
    objects = set().union(*counts.demand.values())
    sites = counted(len(counts.demand), "site")
    yield from map(str, counts.formats)
    yield f"Counted {counts.counted:,} of {lines}: {counted(len(objects), 'object')} at {sites}."
    for reason, number in counts.skipped.items():
        yield f"Skipped {counted(number, 'line')}: {reason}."
    if uses_sizes and counts.partial_sizes:
        yield f"The size is a lower limit for {_first_and_count(counts.partial_sizes)}: only parts were sent."
    if uses_sizes and (guessed := counts.guessed_sizes):
        median = amount(counts.sizes[guessed[0]])
        yield f"No line gives a size for {_first_and_count(guessed)}: the median, {median} bytes, stands in."


def _first_and_count(objects: list[str]) -> str:
    """Return the first object's id and the count of the others."""
    first = quoted(objects[0])
    return first if len(objects) == 1 else f"{first} and {len(objects) - 1:,} more"
