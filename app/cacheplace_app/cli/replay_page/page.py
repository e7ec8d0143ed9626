"""Puts a replay's verdict, table and plots on one page."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import timedelta
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, tostring

from cacheplace.demand.windows import window_seconds
from cacheplace.reports.traces import Policy, Replay, WindowReplay
from cacheplace_app.cli.output.figures import amount, cost, moment, share, tenths, with_prefix
from cacheplace_app.cli.output.terminal import printable
from cacheplace_app.cli.output.traces import describe_windows, policy_rows
from cacheplace_app.cli.replay_page.markup import tag
from cacheplace_app.cli.replay_page.plot import Plot, legend_key

# A night's logs may be thousands of files.
MAX_FILES_NAMED = 3

_POLICIES: dict[Policy, str] = {
    "lru": "Each cache keeps what its site requested most recently. A miss goes to the origin.",
    "shared-lru": "LRU, but a miss may go to any other cache that holds the object.",
    "s3fifo": "S3-FIFO in place of LRU.",
    "fixed": "One given plan, held throughout. LRU runs in the room that it leaves.",
    "plan": "A new plan for each window, from earlier requests alone. LRU runs in the room that it leaves.",
    "hindsight": "A plan from each window's own requests, as a perfect forecast would give.",
}


class _Measure(NamedTuple):
    """One figure that is plotted by window."""

    title: str
    unit: str
    value: Callable[[WindowReplay], float | None]
    format_tick: Callable[[float], str]
    format_cell: Callable[[float], str]
    max_value: float | None = None
    policies: Sequence[Policy] = tuple(_POLICIES)


_MEASURES = (
    _Measure(
        "Mean cost",
        "Cost of a request, in the unit of the access costs",
        lambda window: window.mean_cost,
        lambda value: amount(value, 3),
        cost,
    ),
    _Measure(
        "Origin share",
        "Percent of requests that the origin served",
        lambda window: window.origin_requests / window.requests,
        share,
        tenths,
    ),
    _Measure(
        "Origin traffic",
        "Bytes that requests fetched from the origin",
        lambda window: window.origin_bytes,
        with_prefix,
        with_prefix,
    ),
    _Measure(
        "Fill traffic",
        "Bytes fetched to install the window's plan",
        lambda window: window.fill_bytes,
        with_prefix,
        with_prefix,
        policies=("fixed", "plan", "hindsight"),
    ),
    _Measure(
        "Reactive share",
        "Percent of each cache that the plan left to LRU",
        lambda window: window.reactive_share,
        share,
        share,
        max_value=1,
        policies=("plan",),
    ),
)


def replay_page(replay: Replay, trace_files: Sequence[Path]) -> str:
    """Return the page for a replay of these files."""
    names = ", ".join(printable(path.name) for path in trace_files[:MAX_FILES_NAMED])
    if rest := trace_files[MAX_FILES_NAMED:]:
        names += f" and {len(rest):,} more"
    title = f"Replay of {names}"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag(
            "meta",
            http_equiv="Content-Security-Policy",
            content="default-src 'none'; style-src 'unsafe-inline'",
        ),
        tag("title", title),
        tag("style", files(__package__).joinpath("style.css").read_text(encoding="utf-8")),
    )
    main = tag(
        "main",
        tag("h1", title),
        tag("p", describe_windows(replay), class_="remark"),
        tag("p", replay.verdict, class_="verdict"),
        _table("Policies", *policy_rows(replay)),
        tag(
            "dl",
            *(part for name in replay.policies for part in (tag("dt", name), tag("dd", _POLICIES[name]))),
        ),
        *_figures(replay),
        tag(
            "p",
            "A line breaks where a window has no requests. Bytes are the trace's sizes, and k, M and G are "
            "powers of 1,000. If the trace has no sizes, each object counts as 1.",
            class_="remark",
        ),
    )
    return (
        f"<!doctype html>\n{tostring(tag('html', head, tag('body', main), lang='en'), 'unicode', 'html')}\n"
    )


def _figures(replay: Replay) -> Iterator[Element]:
    """Yield each plot that has something to show, with its legend and its numbers."""
    starts = [window.start for window in next(iter(replay.policies.values())).windows]
    window = timedelta(seconds=window_seconds(replay.window))
    for measure in _MEASURES:
        series = {
            policy: values
            for policy, figures in replay.policies.items()
            if policy in measure.policies
            and set(values := list(map(measure.value, figures.windows))) != {None}
        }
        if not series:
            continue
        name = f"{measure.title} by window"
        rows = (
            [moment(start), *("-" if value is None else measure.format_cell(value) for value in values)]
            for start, *values in zip(starts, *series.values(), strict=True)
        )
        yield tag(
            "figure",
            tag("figcaption", tag("h2", measure.title), tag("p", measure.unit, class_="remark")),
            Plot(starts, window, series, measure.format_tick, measure.max_value).svg(name),
            tag("p", f"Start of each {replay.window} window, in UTC", class_="remark time-axis"),
            tag("div", *map(_legend_entry, series), class_="legend"),
            tag("details", tag("summary", "The numbers"), _table(name, ["Window (UTC)", *series], rows)),
        )


def _legend_entry(policy: Policy) -> Element:
    """Return a policy's key, with a box that the style sheet uses to hide its line."""
    return tag("label", tag("input", type="checkbox", checked="", value=policy), legend_key(policy), policy)


def _table(name: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Element:
    """Return a table, in a box that scrolls if the screen is too small for it."""
    head = tag("tr", *(tag("th", heading, scope="col") for heading in headings))
    body = (
        tag("tr", tag("th", first, scope="row"), *(tag("td", cell) for cell in rest)) for first, *rest in rows
    )
    table = tag("table", tag("thead", head), tag("tbody", *body), aria_label=name)
    return tag("div", table, class_="scroll", tabindex=0)
