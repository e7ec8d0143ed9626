"""Formats numbers for a person to read."""

from datetime import datetime
from decimal import ROUND_CEILING, Context, Decimal

# From here up, a number is too long to read without an exponent.
_MIN_WITH_EXPONENT = 1e15
# A smaller gap counts as optimal in a result, so it is shown as 0%.
_MIN_GAP_SHOWN = 1e-9
_PREFIXES = ("", "k", "M", "G", "T", "P", "E")


def amount(number: float, digits: int = 7) -> str:
    """Return this many significant digits, but all of the whole part while that is readable."""
    as_whole = 10 ** (digits - 1) <= abs(number) < _MIN_WITH_EXPONENT
    return f"{number:,.0f}" if as_whole else f"{number:,.{digits}g}"


def percent(gap: float) -> str:
    """Return a gap to three digits. It is rounded up, so that it never claims more than was proved."""
    rounded = Context(prec=3, rounding=ROUND_CEILING).multiply(Decimal(repr(gap)), 100)
    return f"{rounded.normalize():f}%" if gap >= _MIN_GAP_SHOWN else "0%"


def share(fraction: float) -> str:
    """Return a fraction as a percentage, rounded to the nearest three digits."""
    return f"{amount(100 * fraction, 3)}%"


def tenths(fraction: float) -> str:
    """Return a fraction as a percentage with one decimal, so that a column of them lines up."""
    return f"{fraction:.1%}"


def change(value: float, baseline: float) -> str:
    """Return how far a value is above or below a baseline, as a percentage with a sign."""
    return f"{value / baseline - 1:+.1%}" if baseline else "-"


def cost(mean_cost: float) -> str:
    """Return the mean cost of a request, to one decimal or at least three digits."""
    return f"{mean_cost:,.1f}" if mean_cost >= 10 else f"{mean_cost:.3g}"


def with_prefix(number: float) -> str:
    """Return a number to three digits with an SI prefix, such as "1.25 G"."""
    number = float(f"{number:.3g}")
    power = sum(number >= 1000**power for power in range(1, len(_PREFIXES)))
    return f"{number / 1000**power:g} {_PREFIXES[power]}".strip()


def moment(time: datetime) -> str:
    """Return a time in UTC, with seconds only if it has some."""
    return time.replace(tzinfo=None).isoformat(" ", "seconds" if time.second else "minutes")
