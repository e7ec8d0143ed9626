"""A line plot by window, in SVG.

Positions across the plot are percentages and all else is in pixels. So the plot fits any width, while its
text and markers keep their size.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from xml.etree.ElementTree import Element

from cacheplace.reports.traces import Policy
from cacheplace_app.cli.replay_page.markup import tag

Series = Mapping[Policy, Sequence[float | None]]
"""Each policy's value in each window, or None where it has none."""

HEIGHT = 220
# This much lies below the plot, for two lines of labels.
_LABELS_HEIGHT = 40
# These fit on a phone without touching.
_MAX_TIME_LABELS = 5
_MAX_VALUE_STEPS = 5
_MAX_MARKERS = 24
# The first and the last window lie this percentage of the width inside the plot.
_INSET = 3
# Colour is never the only cue: each policy also has its own marker, and its own dashes in the style sheet.
_MARKERS: dict[Policy, str] = {
    "lru": "M-3.5-3.5h7v7h-7z",
    "shared-lru": "M0-5l4.5 8h-9z",
    "s3fifo": "M0 5l4.5-8h-9z",
    "fixed": "M-1.5-5h3v3.5h3.5v3h-3.5v3.5h-3v-3.5h-3.5v-3h3.5z",
    "plan": "M-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0z",
    "hindsight": "M0-5l5 5l-5 5l-5-5z",
}


@dataclass(frozen=True)
class Plot:
    """Series over the same windows. Time runs evenly, so a line breaks where windows are missing."""

    starts: Sequence[datetime]
    window: timedelta
    series: Series
    format_value: Callable[[float], str]
    # If this is given, the axis ends here and not near the largest value.
    max_value: float | None = None

    def svg(self, description: str) -> Element:
        """Return the plot. `description` is its name for a screen reader."""
        values = [value for values in self.series.values() for value in values if value is not None]
        ticks = _ticks(self.max_value or max(values) or 1)
        # The plan is drawn last, so that no other line hides it.
        policies = sorted(self.series, key=lambda policy: policy == "plan")
        return tag(
            "svg",
            *self._value_axis(ticks),
            *self._time_axis(),
            *(tag("g", *self._draw(policy, ticks[-1]), class_=f"series {policy}") for policy in policies),
            class_="plot dense" if self._span >= _MAX_MARKERS else "plot",
            height=HEIGHT + _LABELS_HEIGHT,
            role="img",
            aria_label=description,
        )

    @property
    def _span(self) -> int:
        """The number of windows from the first to the last."""
        return self._number(self.starts[-1])

    def _number(self, start: datetime) -> int:
        return (start - self.starts[0]) // self.window

    def _x(self, number: int) -> float:
        return _INSET + (100 - 2 * _INSET) * number / self._span if self._span else 50

    def _value_axis(self, ticks: list[float]) -> Iterator[Element]:
        for tick in ticks:
            y = _y(tick, ticks[-1])
            yield tag("line", x1=0, x2="100%", y1=y, y2=y, class_="grid" if tick else "axis")
            yield tag("text", self.format_value(tick), x=-6, y=y + 4, text_anchor="end")

    def _time_axis(self) -> Iterator[Element]:
        step = max(math.ceil(self._span / (_MAX_TIME_LABELS - 1)), 1)
        if step > (per_day := timedelta(days=1) // self.window) > 1:
            step += -step % per_day  # Labels a whole number of days apart are easier to follow.
        for number in range(0, self._span + 1, step):
            start, x = self.starts[0] + number * self.window, f"{self._x(number):.2f}%"
            clock = "%H:%M:%S" if self.window % timedelta(minutes=1) else "%H:%M"
            detail = start.strftime(clock if self.window % timedelta(days=1) else "%Y")
            yield tag("line", x1=x, x2=x, y1=HEIGHT, y2=HEIGHT + 5, class_="axis")
            yield tag("text", f"{start.day} {start:%b}", x=x, y=HEIGHT + 19, text_anchor="middle")
            yield tag("text", detail, x=x, y=HEIGHT + 34, text_anchor="middle")

    def _draw(self, policy: Policy, top: float) -> Iterator[Element]:
        """Yield a policy's line and markers."""
        values = {
            self._number(start): value
            for start, value in zip(self.starts, self.series[policy], strict=True)
            if value is not None
        }
        position = list(self.series).index(policy)
        if not self._span:
            # With one window the policies stand side by side, each on a stem and with its value.
            x, y = 100 * (position + 0.5) / len(self.series), _y(values[0], top)
            yield _line(f"M{x:.2f} {HEIGHT}V{y}")
            yield _marker(policy, f"{x:.2f}%", y)
            yield tag("text", self.format_value(values[0]), x=f"{x:.2f}%", y=y - 9, text_anchor="middle")
            return
        yield _line(
            "".join(
                f"{'L' if number - 1 in values else 'M'}{self._x(number):.2f} {_y(value, top)}"
                for number, value in values.items()
            )
        )
        # Where markers would crowd, the policies take turns. A lone window has no line to show it.
        every = 1 if self._span < _MAX_MARKERS else math.ceil(2 * self._span / _MAX_MARKERS)
        turn = position * every // len(self.series)
        for number, value in values.items():
            if number % every == turn or not (number - 1 in values or number + 1 in values):
                yield _marker(policy, f"{self._x(number):.2f}%", _y(value, top))


def legend_key(policy: Policy) -> Element:
    """Return a short sample of a policy's line and marker."""
    line = tag("path", d="M0 7H40", class_="line")
    return tag("svg", line, _marker(policy, "20", 7), width=40, height=14, class_=policy, aria_hidden="true")


def _line(path: str) -> Element:
    """Return a path whose x is a percentage of the width, and whose y is in pixels."""
    line = tag("path", d=path, class_="line")
    return tag("svg", line, viewBox=f"0 0 100 {HEIGHT}", height=HEIGHT, preserveAspectRatio="none")


def _marker(policy: Policy, x: str, y: float) -> Element:
    return tag("svg", tag("path", d=_MARKERS[policy], class_="marker"), x=x, y=y)


def _y(value: float, top: float) -> float:
    return round(HEIGHT * (1 - value / top), 1)


def _ticks(largest: float) -> list[float]:
    """Return round values from 0 to at least this one."""
    unit = 10.0 ** math.floor(math.log10(largest / _MAX_VALUE_STEPS))
    step = next(unit * factor for factor in (1, 2, 5, 10, 20) if unit * factor * _MAX_VALUE_STEPS >= largest)
    return [number * step for number in range(math.ceil(round(largest / step, 9)) + 1)]
