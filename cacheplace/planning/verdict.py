"""What a replay's figures mean, in plain words."""

import math
from collections.abc import Iterator, Mapping

from cacheplace.planning.planner import MIN_SAVING
from cacheplace.reports.traces import Policy, PolicyReplay
from cacheplace.wording import counted, quoted

_RIVALS: dict[Policy, str] = {"s3fifo": "S3-FIFO", "shared-lru": "LRU with a shared directory"}
# With fewer planned windows than this, the verdict warns that it rests on little.
MIN_WINDOWS = 3

Figures = Mapping[Policy, PolicyReplay]


def verdict(figures: Figures) -> str:
    """Say whether planning pays, against LRU and against the strongest rival that was played."""
    return " ".join(_sentences(figures))


def _sentences(figures: Figures) -> Iterator[str]:
    lru, plan = figures["lru"], figures.get("plan")
    planned = sum(window.reactive_share is not None for window in plan.windows) if plan else 0
    if plan is None:
        yield f"A request costs {_cost(lru)} under LRU. To judge planning, play the policy plan."
    elif not planned:
        yield f"The trace has one window, so no plan could be tested. A request costs {_cost(lru)} under LRU."
    else:
        yield from _about_planning(plan, lru)
        if planned < MIN_WINDOWS:
            yield f"That rests on only {counted(planned, 'planned window')}."
    yield from _about_rivals(figures, plan if planned else None)
    if fixed := figures.get("fixed"):
        yield f"The fixed plan costs {_against(fixed, lru)}."
        yield "That is a fair test only if it was made from earlier requests."
    if hindsight := figures.get("hindsight"):
        yield f"With a perfect forecast, a request would cost {_cost(hindsight)}."
    yield from _about_loads(figures)


def _about_loads(figures: Figures) -> Iterator[str]:
    """Yield a warning for each policy that went over a load limit, which its cost does not show."""
    for policy in ("plan", "fixed", "lru"):
        limits = figures[policy].limits if policy in figures else []
        if over := [limit for limit in limits if limit.windows_over]:
            worst = max(over, key=lambda limit: limit.use or math.inf)
            peak = f"{worst.use:.0%} of its limit" if worst.use else "traffic where its limit is 0"
            yield (
                f"The policy {policy} overloaded {len(over)} of {counted(len(limits), 'load limit')}, at "
                f"no charge to its cost; {worst.kind} {quoted(worst.id)} reached {peak}."
            )


def _about_planning(plan: PolicyReplay, lru: PolicyReplay) -> Iterator[str]:
    if plan.mean_cost < (1 - MIN_SAVING) * lru.mean_cost:
        yield f"Planning pays on this traffic: a request costs {_against(plan, lru)}."
    else:
        yield f"Against LRU, planning does not pay on this traffic: a request costs {_against(plan, lru)}."
    if lost := sum(
        ours.mean_cost > theirs.mean_cost for ours, theirs in zip(plan.windows, lru.windows, strict=True)
    ):
        yield f"It lost to LRU in {lost} of {counted(len(plan.windows), 'window')}."
    if lru.origin_bytes:
        traffic = (plan.origin_bytes + plan.fill_bytes) / lru.origin_bytes
        yield f"Its fills and misses together fetch {traffic:.0%} of what LRU fetches from the origin."


def _about_rivals(figures: Figures, plan: PolicyReplay | None) -> Iterator[str]:
    if rivals := [policy for policy in _RIVALS if policy in figures]:
        best = min(rivals, key=lambda policy: figures[policy].mean_cost)
        if plan is None:
            yield f"{_RIVALS[best]} costs {_against(figures[best], figures['lru'])}."
        elif figures[best].mean_cost < plan.mean_cost:
            yield f"{_RIVALS[best]} beats planning, at {_cost(figures[best])}."
        else:
            yield f"The strongest rival, {_RIVALS[best]}, costs {_cost(figures[best])}."


def _against(ours: PolicyReplay, theirs: PolicyReplay) -> str:
    if ours.mean_cost == theirs.mean_cost or not theirs.mean_cost:
        return f"{_cost(ours)}, against LRU's {_cost(theirs)}"
    change = ours.mean_cost / theirs.mean_cost - 1
    direction = "more" if change > 0 else "less"
    return f"{_cost(ours)}, which is {abs(change):.1%} {direction} than LRU's {_cost(theirs)}"


def _cost(replay: PolicyReplay) -> str:
    return f"{replay.mean_cost:,.1f}" if replay.mean_cost >= 10 else f"{replay.mean_cost:.3g}"
