"""What is reported about a trace: a forecast, a plan for the next window, and a replay."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from cacheplace.reports.documents import LimitUse
from cacheplace.schema import OutputModel

Policy = Literal["lru", "shared-lru", "s3fifo", "fixed", "plan", "hindsight"]


class Forecast(OutputModel):
    """The demand that is expected in the window after a trace's last."""

    window: str
    """The length of a window, such as `1d`."""
    start: datetime
    """When the window that is forecast starts."""
    history_windows: int
    """The windows with requests that the forecast rests on. With one, nothing could be fitted."""
    requests: float
    """All the requests that are expected, also those for objects that the trace has not seen."""
    demand: dict[str, dict[str, float]]
    """Site × object: the expected requests, as an instance takes them."""
    sizes: dict[str, float]
    """The size of each object in `demand`."""


class ReplayFigures(OutputModel):
    """What a policy did in a span of a trace."""

    mean_cost: float
    """The mean access cost of a request."""
    requests: int
    local_requests: int
    """The requests that the site's own cache served."""
    origin_requests: int
    origin_bytes: float
    """The size that requests fetched from the origin."""
    fill_bytes: float
    """The size that installing plans fetched."""


class WindowReplay(ReplayFigures):
    """What a policy did in one window."""

    start: datetime
    reactive_share: float | None = None
    """The part of each cache that this window's plan left to LRU; null unless the policy makes plans."""
    limits: list[LimitUse] = Field(default_factory=list, exclude_if=lambda value: not value)
    """How far the requests took each load limit. Absent if there are none."""


class LimitReplay(LimitUse):
    """A load limit in its busiest window. A replay does not enforce it, so its use may be above 1."""

    windows_over: int
    """The windows in which the traffic was above the limit."""


class PolicyReplay(ReplayFigures):
    """What a policy did in all the windows that count."""

    windows: list[WindowReplay]
    """Each window that counts and has requests."""
    limits: list[LimitReplay] = Field(default_factory=list, exclude_if=lambda value: not value)
    """Each load limit at its peak. Absent if there are none."""


class Replay(OutputModel):
    """A trace, played under each of several policies."""

    format: int = 1
    """The version of this document."""
    window: str
    skip: int
    """How many windows at the start were played but not counted."""
    policies: dict[Policy, PolicyReplay]
    verdict: str
    """What the figures mean, in a few plain sentences."""


class BacktestCandidate(OutputModel):
    """One reactive share, and how its plans did."""

    reactive_share: float
    mean_cost: float
    fill_bytes: float
    peak_use: float | None = Field(default=None, exclude_if=lambda value: value is None)
    """The highest use of any load limit in any window. Absent if there are none."""


class Backtest(OutputModel):
    """The latest windows of a trace, each replayed with a plan that was made from earlier requests alone."""

    windows: int
    start: datetime
    """When the first of them starts."""
    requests: int
    mean_cost: float
    """The mean cost of a request, with the plan's reactive share."""
    fill_bytes: float
    """The size that installing those plans fetched."""
    lru_mean_cost: float
    """The mean cost of the same requests under LRU alone."""
    saving: float
    """1 − `mean_cost` / `lru_mean_cost`, which is below 0 if planning lost."""
    candidates: list[BacktestCandidate]
    """Every share that was tried, from the lowest up."""
