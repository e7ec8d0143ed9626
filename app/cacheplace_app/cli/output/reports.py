"""Prints a report on standard output, as a table for a person, as JSON or as CSV."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any, Literal

from pydantic import BaseModel
from rich.table import Column, Table

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.reports import (
    Changes,
    Comparison,
    DiskRanking,
    Evaluation,
    Explanation,
    Failures,
    LimitUse,
    Report,
    Routing,
    Summary,
)
from cacheplace.wording import counted
from cacheplace_app.cli.files import as_json
from cacheplace_app.cli.output.figures import amount, share
from cacheplace_app.cli.output.terminal import plain_table, print_table, printable

OutputFormat = Literal["table", "json", "csv"]

# A table for a person is cut to about a screenful. JSON and CSV are not cut.
ROWS_SHOWN = 50
VIOLATIONS_SHOWN = 10
# These columns are shown as percentages.
_SHARES = {"fill", "request_share", "share", "use"}
# These columns say nothing without load limits, and are left out if every row has this value.
_UNLIMITED = {"max_load": None, "share": 1}


def choose_format(*, json: bool, csv: bool) -> OutputFormat:
    if json and csv:
        raise InvalidInputError([Fault("--csv", "does not go with --json")])
    return "json" if json else "csv" if csv else "table"


def print_report(report: Report[Any], output_format: OutputFormat) -> None:
    if output_format == "table":
        _print_for_a_person(report)
    elif output_format == "json":
        sys.stdout.write(as_json(report))
    elif sys.stdout.isatty():
        sys.stdout.writelines(f"{printable(line)}\n" for line in report.csv().split("\r\n")[:-1])
    else:
        # Bytes are written, so that neither the locale nor the platform changes an id or a line ending.
        sys.stdout.buffer.write(report.csv().encode())
    sys.stdout.flush()


def describe_comparison(other: Comparison, name: str) -> str:
    """Return a sentence that compares the plan with another placement, which it calls `name`."""
    if other.phi is None:
        return f"With {name}, {amount(other.unserved_requests)} requests would go unserved."
    sentence = f"With {name}, Φ would be {amount(other.phi)}"
    if other.saving is not None:
        size = amount(abs(other.saving))
        part = f" ({share(abs(other.saving_share))})" if other.saving_share else ""
        sentence += (
            f": this plan saves {size}{part}" if other.saving >= 0 else f": this plan costs {size} more{part}"
        )
    return sentence + ("." if other.feasible else f". That would break {', '.join(other.broken_rules)}.")


def _print_for_a_person(report: Report[Any]) -> None:
    for line in _headlines(report):
        print(printable(line))
    if report.rows:
        print()
        print_table(_table(report.rows[:ROWS_SHOWN]))
    total = report.total if isinstance(report, Routing) else len(report.rows)
    if total > ROWS_SHOWN:
        print(f"\nThese are the first {ROWS_SHOWN} of {total:,} rows; --csv and --json print them all.")
    if isinstance(report, Summary) and report.limits:
        binding = sum(limit.binds for limit in report.limits)
        print(f"\nThe plan uses all of {binding:,} of its {counted(len(report.limits), 'load limit')}.")
        _print_limits(sorted(report.limits, key=lambda limit: (not limit.binds, -(limit.use or 0))))
    if isinstance(report, DiskRanking) and report.bandwidth:
        print("\nThe price of a load limit is about what one more unit of traffic would save.")
        _print_limits(report.bandwidth)


def _print_limits(limits: Sequence[LimitUse]) -> None:
    print()
    print_table(_table(limits[:ROWS_SHOWN]))
    if len(limits) > ROWS_SHOWN:
        print(f"\nThese are the first {ROWS_SHOWN} of {len(limits):,} limits; --json prints them all.")


def _headlines(report: Report[Any]) -> Iterator[str]:
    """Yield the sentences that stand above a report's table."""
    if isinstance(report, Evaluation):
        yield from _verdict(report)
    match report:
        case Summary():
            yield from _costs(report)
        case Changes():
            yield f"Fetches: {report.fetches:,}, of size {amount(report.fetched)}."
            yield f"Evictions: {report.evictions:,}, of size {amount(report.evicted)}."
        case Routing():
            yield f"{counted(report.total, 'route')}."
        case Failures():
            yield f"With every cache up, Φ is {_cost(report.phi)}. The worst cache to lose comes first."
        case Explanation():
            held = counted(len(report.held_by), "cache")
            figures = f"size {amount(report.size)} and {amount(report.requests)} requests"
            yield f"{report.object} has {figures}, and is in {held}."
            yield "Bids and prices are for one unit of size."
        case _:
            yield "A price is about what one more unit of capacity would save."


def _verdict(evaluation: Evaluation) -> Iterator[str]:
    yield "This placement is feasible." if evaluation.feasible else "This placement is not feasible:"
    shown = evaluation.violations[:VIOLATIONS_SHOWN]
    yield from (f"  {violation.detail}" for violation in shown)
    if evaluation.violation_count > len(shown):
        yield f"  and {evaluation.violation_count - len(shown):,} more"
    yield ""


def _costs(summary: Summary) -> Iterator[str]:
    mean = "" if summary.mean_cost is None else f"; a request costs {amount(summary.mean_cost, 4)} on average"
    yield f"Φ is {_cost(summary.phi)}{mean}."
    shares = summary.shares
    unserved = f"; {share(shares.unserved)} go unserved" if shares.unserved else ""
    yield (
        f"Of {amount(summary.requests)} requests, {share(shares.local)} are served locally, "
        f"{share(shares.other_cache)} by another cache and {share(shares.origin)} by the origin{unserved}."
    )
    if summary.current:
        yield describe_comparison(summary.current, "the current placement")
    yield describe_comparison(summary.most_requested, "each cache's most requested objects")


def _cost(phi: float | None) -> str:
    return "infinite" if phi is None else amount(phi)


def _table(rows: Sequence[BaseModel]) -> Table:
    names = [
        name
        for name in type(rows[0]).model_fields
        if name not in _UNLIMITED or any(getattr(row, name) != _UNLIMITED[name] for row in rows)
    ]
    columns = [
        Column(name, justify="left" if any(isinstance(getattr(row, name), str) for row in rows) else "right")
        for name in names
    ]
    table = plain_table(*columns)
    for row in rows:
        table.add_row(*(_cell(name, getattr(row, name)) for name in names))
    return table


def _cell(column: str, value: str | float | None) -> str:
    match value:
        case None:
            return "-"
        case str():
            return printable(value)
        case bool():
            return "yes" if value else "no"
        case _:
            return share(value) if column in _SHARES else amount(value, 5)
