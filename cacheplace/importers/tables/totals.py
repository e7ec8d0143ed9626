"""Recognises the row or the column in which a spreadsheet adds up the others."""

from collections.abc import Iterable
from math import fsum, isclose

from cacheplace.importers.tables.column_names import folded

_TOTALS = {"total", "totals", "grandtotal", "subtotal", "sum", "all"}
# A name of this length or more is not compared with those words, which saves folding every URL.
_MIN_LENGTH_NOT_TOTAL = 20
# A spreadsheet's total may differ by this share from the sum of its rounded cells.
_TOTAL_TOLERANCE = 1e-3


def is_called_total(name: str) -> bool:
    """Return whether an id is a word such as `Total`."""
    return len(name) < _MIN_LENGTH_NOT_TOTAL and folded(name) in _TOTALS


def is_sum_of_rest(part: float, numbers: Iterable[float]) -> bool:
    """Return whether this part of the numbers equals the sum of the rest."""
    return isclose(2 * part, fsum(numbers), rel_tol=_TOTAL_TOLERANCE)
