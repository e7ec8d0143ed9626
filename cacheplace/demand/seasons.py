"""Daily and weekly rhythms, and the total number of requests that the next window will have."""

from collections.abc import Mapping, Sequence
from statistics import fmean, median

from cacheplace.demand.history import WindowCounts
from cacheplace.demand.windows import DAY, WEEK

# A rhythm is read from this many of its latest cycles, so that one holiday does not decide it.
CYCLES = 3
# The half-life, in windows, of the mean that stands for the level of the traffic.
LEVEL_HALF_LIFE = 2
# The ways to forecast the total are compared on this many windows, which is two weeks of days.
COMPARED_WINDOWS = 14
# The first or last window is cut short if this share of it, and the time of this many requests, has none.
CUT_SHARE, CUT_REQUESTS = 0.02, 10


def season_lengths(seconds: int) -> list[int]:
    """Return the lengths, in windows, of the rhythms that windows of this length show, longest first."""
    return [period // seconds for period in (WEEK, DAY) if period > seconds and period % seconds == 0]


def same_phase(known: Mapping[int, object], number: int, length: int) -> list[int]:
    """Return the numbers of the known windows that came one, two and more cycles before this one."""
    return [earlier for cycle in range(1, CYCLES + 1) if (earlier := number - cycle * length) in known]


def expected_requests(windows: Sequence[WindowCounts], seconds: int) -> float:
    """Return the requests to expect in the window after the last.

    It is the recent mean or the value at the same point of a rhythm, whichever has lately been more accurate.
    Windows that are missing or cut short are left out.
    """
    totals = {window.number: float(window.requests.sum()) for window in windows}
    first, last = windows[0], windows[-1]
    all_requests = sum(totals.values())
    for window, uncovered in ((first, first.first_at), (last, 1 - last.last_at)):
        if uncovered > max(CUT_SHARE, CUT_REQUESTS / window.requests.sum()):
            totals.pop(window.number, None)
    if not totals:
        covered = len(windows) - first.first_at - (1 - last.last_at)
        # Requests that all carry one time, such as a day's counts, are taken for a whole window's.
        return all_requests / covered if covered > 0 else all_requests
    target = last.number + 1
    lengths = [length for length in season_lengths(seconds) if same_phase(totals, target, length)]
    compared = sorted(totals)[1:][-COMPARED_WINDOWS:]

    def error(length: int | None) -> float:
        return sum(abs(_total(totals, number, length) - totals[number]) for number in compared)

    return _total(totals, target, min([None, *lengths], key=error))


def _total(totals: Mapping[int, float], number: int, length: int | None) -> float:
    """Forecast a window's total from earlier ones, by the rhythm of this length where that is known."""
    if length is not None and (earlier := same_phase(totals, number, length)):
        return median(totals[each] for each in earlier)
    newest_first = [totals[each] for each in sorted(totals, reverse=True) if each < number]
    return fmean(newest_first, [0.5 ** (age / LEVEL_HALF_LIFE) for age in range(len(newest_first))])
