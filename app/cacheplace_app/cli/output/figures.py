"""Formats numbers for a person to read."""

from decimal import ROUND_CEILING, Context, Decimal

# From here up, a number is too long to read without an exponent.
_MIN_WITH_EXPONENT = 1e15
# A smaller gap counts as optimal in a result, so it is shown as 0%.
_MIN_GAP_SHOWN = 1e-9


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
