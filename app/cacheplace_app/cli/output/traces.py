"""Prints a forecast, a plan for the next window and a replay, for a person to read."""

from collections.abc import Iterable, Iterator, Sequence
from math import fsum, inf
from typing import TYPE_CHECKING

from rich.table import Column

from cacheplace.reports.traces import Backtest, Forecast, PolicyReplay, Replay
from cacheplace.wording import counted
from cacheplace_app.cli.output.figures import (
    amount,
    change,
    cost,
    moment,
    percent,
    share,
    tenths,
    with_prefix,
)
from cacheplace_app.cli.output.terminal import console, plain_table, print_table, printable

if TYPE_CHECKING:
    from cacheplace import WindowPlan


def print_forecast(forecast: Forecast) -> None:
    listed = fsum(count for row in forecast.demand.values() for count in row.values())
    history = counted(forecast.history_windows, "window")
    _print_paragraph(
        f"Forecast for the {forecast.window} from {moment(forecast.start)} UTC, from {history} of history."
    )
    _print_paragraph(
        f"Expect {amount(forecast.requests, 3)} requests. The table has {amount(listed, 3)} of them, "
        f"for {counted(len(forecast.sizes), 'object')} at {counted(len(forecast.demand), 'site')}."
    )
    if forecast.history_windows > 1:
        unlisted = max(1 - listed / forecast.requests, 0)
        _print_paragraph(
            f"About {tenths(unlisted)} are expected to go to new objects, which no plan can hold."
        )
    else:
        _print_paragraph("With one window nothing could be fitted, not even the share of new objects.")


def print_plan(plan: "WindowPlan", *, share_is_given: bool) -> None:
    placement = plan.placement or {}
    objects = counted(len(set().union(*placement.values())), "object")
    caches = counted(sum(map(bool, placement.values())), "cache")
    _print_paragraph(
        f"Plan for the {plan.window} from {moment(plan.window_start)} UTC: {objects} in {caches}."
    )
    _print_paragraph(
        f"Reactive share: {share(plan.reactive_share)} of each cache is left to LRU"
        + (", as --reactive-share says." if share_is_given else f". {_reason_for_share(plan)}")
    )
    print()
    if plan.backtest:
        _print_backtest(plan.backtest, plan.reactive_share)
    else:
        _print_paragraph("There is no backtest, so nothing was tested: that takes two or more windows.")
    if any(placement.values()):
        print()
        _print_paragraph(
            f"The gap is {percent(plan.gap)}. It says how close this plan is to the best one for the "
            "forecast, and not how well the forecast will match the real requests."
        )


def _reason_for_share(plan: "WindowPlan") -> str:
    if plan.backtest is None:
        return "That limits the loss if planning does not suit the traffic."
    if plan.reactive_share == 1:
        return (
            "No smaller share was clearly cheaper in the backtest, so planning does not pay on this traffic."
        )
    return "Of the shares tried, that was the cheapest in the backtest."


def _print_backtest(backtest: Backtest, chosen: float) -> None:
    _print_paragraph(
        f"Backtest on {counted(backtest.windows, 'window')} from {moment(backtest.start)} UTC "
        f"({counted(backtest.requests, 'request')}), each planned from earlier requests alone:"
    )
    print()
    rows = [
        [
            share(candidate.reactive_share) + (" (chosen)" if candidate.reactive_share == chosen else ""),
            cost(candidate.mean_cost),
            change(candidate.mean_cost, backtest.lru_mean_cost),
            with_prefix(candidate.fill_bytes),
        ]
        for candidate in backtest.candidates
    ]
    rows.append(["LRU alone", cost(backtest.lru_mean_cost), "", "0"])
    _print_rows(["Reactive share", "Mean cost", "Against LRU", "Fill bytes"], rows)
    peak = next(each.peak_use for each in backtest.candidates if each.reactive_share == chosen)
    if peak is not None:
        print()
        _print_paragraph(
            f"With this share, the real requests took a load limit to {tenths(peak)} at the most. The choice "
            "of the share counts traffic above a limit as if it also went to the origin."
        )
    elif backtest.saving < 0:
        print()
        _print_paragraph("With this share, planning does not pay on this traffic: LRU alone was cheaper.")


def print_replay(replay: Replay) -> None:
    _print_paragraph(describe_windows(replay))
    print()
    _print_rows(*policy_rows(replay))
    print()
    _print_paragraph(replay.verdict)


def describe_windows(replay: Replay) -> str:
    """Return a sentence that says which part of the trace was counted."""
    figures = next(iter(replay.policies.values()))
    skipped = f", after {counted(replay.skip, 'window')} of warm-up" if replay.skip else ""
    return (
        f"Counted {counted(figures.requests, 'request')} in {counted(len(figures.windows), 'window')} "
        f"of {replay.window} from {moment(figures.windows[0].start)} UTC{skipped}."
    )


def policy_rows(replay: Replay) -> tuple[list[str], Iterator[list[str]]]:
    """Return the headings and the rows of the table of policies. It compares with LRU if that was played."""
    lru = replay.policies.get("lru")
    headings = [
        "Policy",
        "Mean cost",
        *(["Against LRU"] if lru else []),
        "Local",
        "Origin",
        "Origin bytes",
        "Fill bytes",
        *(["Peak load"] if any(figures.limits for figures in replay.policies.values()) else []),
    ]
    return headings, (
        [
            policy,
            cost(figures.mean_cost),
            *([] if lru is None else ["" if policy == "lru" else change(figures.mean_cost, lru.mean_cost)]),
            tenths(figures.local_requests / figures.requests),
            tenths(figures.origin_requests / figures.requests),
            with_prefix(figures.origin_bytes),
            with_prefix(figures.fill_bytes),
            *([_peak_load(figures)] if figures.limits else []),
        ]
        for policy, figures in replay.policies.items()
    )


def _peak_load(figures: PolicyReplay) -> str:
    """Return the use of the limit that the requests took furthest, with its id."""
    peak = max(figures.limits, key=lambda limit: limit.use or (inf if limit.traffic else 0))
    return (
        f"{'over 0' if peak.use is None and peak.traffic else tenths(peak.use or 0)} at {printable(peak.id)}"
    )


def _print_rows(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = plain_table(Column(headings[0]), *(Column(heading, justify="right") for heading in headings[1:]))
    for row in rows:
        table.add_row(*row)
    print_table(table)


def _print_paragraph(text: str) -> None:
    """Print text, wrapped only on a terminal, so that a script finds each phrase on one line."""
    screen = console()
    screen.print(text, soft_wrap=not screen.is_terminal)
