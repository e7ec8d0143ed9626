"""Numbers, as a person reads them."""

from decimal import ROUND_CEILING, Context, Decimal


def amount(number: float, digits: int = 7) -> str:
    """This many significant digits, but all of the whole part while that is readable."""
    return f"{number:,.0f}" if 10 ** (digits - 1) <= abs(number) < 1e15 else f"{number:,.{digits}g}"


def percent(gap: float) -> str:
    """A gap to three digits. It is rounded up, so that it never claims more than was proved."""
    rounded = Context(prec=3, rounding=ROUND_CEILING).multiply(Decimal(repr(gap)), 100)
    return f"{rounded.normalize():f}%" if gap >= 1e-9 else "0%"


def share(fraction: float) -> str:
    return f"{amount(100 * fraction, 3)}%"
