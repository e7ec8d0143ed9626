"""What the commands `forecast`, `plan` and `replay` share: their flags, their progress and their errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cacheplace.errors import Fault, InvalidInputError
from cacheplace_app.cli import traces
from cacheplace_app.cli.flags import Flags
from cacheplace_app.cli.interrupts import catching_interrupts
from cacheplace_app.cli.output.progress import StepDisplay, showing_steps

if TYPE_CHECKING:
    from cacheplace import Trace

TraceFiles = Annotated[
    list[Path],
    typer.Argument(metavar="TRACE...", help="Tables of requests, or access logs; - is standard input."),
]
WindowFlag = Annotated[str, typer.Option(metavar="DURATION", help="How long a plan lasts: 15m, 6h, 1d, 7d.")]
ReactiveShareFlag = Annotated[
    float | None,
    typer.Option(metavar="FRACTION", help="The part of each cache to leave to LRU; by backtest if left out."),
]

# The library's faults name its arguments, which a user of the command knows by these flags.
_FLAGS = {
    "window": "--window",
    "skip": "--skip",
    "reactive_share": "--reactive-share",
    "policy": "--policy",
    "the plan": "--plan",
}


@dataclass
class TraceFlags:
    """Which requests to read, and how."""

    since: traces.SinceFlag = None
    until: traces.UntilFlag = None
    date_order: traces.DateOrderFlag = None
    site: traces.SiteFlag = None
    site_pattern: traces.SitePatternFlag = None
    airports: traces.AirportsFlag = False
    key: traces.KeyFlag = None
    log_format: traces.LogFormatFlag = None
    drop: traces.DropFlag = None
    keep_query: traces.KeepQueryFlag = None
    ignore_host: traces.IgnoreHostFlag = False


@contextmanager
def working_on(files: list[Path], flags: Flags) -> Iterator[tuple["Trace", StepDisplay]]:
    """Yield the trace in these files, and the display of progress. Ctrl-C quits, and faults name flags."""
    try:
        with catching_interrupts(), showing_steps() as display:
            display.show("Reading")
            yield traces.open_trace(files, flags, lambda fraction: display.show("Reading", fraction)), display
    except InvalidInputError as error:
        faults = list(map(_with_flag, error.faults))
        if lacking := [fault for fault in faults if fault.cause.startswith("needs an origin_cost")]:
            # One flag mends them all, so the first stands for the rest.
            advice = Fault(
                lacking[0].place, f"{lacking[0].cause}: give --origin-cost, or a column in --sites"
            )
            faults = [*(fault for fault in faults if fault not in lacking), advice]
        raise InvalidInputError(faults) from None


def _with_flag(fault: Fault) -> Fault:
    place, cause = fault
    if place == 'the policy "fixed"':
        return Fault("--policy fixed", f"{cause}: give --plan")
    if place.partition("[")[0] == "placement":
        return Fault(f"--plan: {place}", cause)
    return Fault(_FLAGS.get(place, place), cause)
