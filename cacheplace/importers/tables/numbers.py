"""Parses numbers as people write them: `1,234.5`, `1.234,5`, `1 234`, `2 TiB`."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Literal

from cacheplace.importers.tables.cells import Numeric, Unsupported
from cacheplace.importers.tables.column_names import BYTES, MILLISECONDS, unit_of
from cacheplace.importers.tables.source import TableSource
from cacheplace.schema import MAX_NUMBER
from cacheplace.wording import quoted

Kind = Literal["count", "cost", "size"]

_UNITS: dict[Kind, dict[str, int]] = {"count": {}, "cost": MILLISECONDS, "size": BYTES}
_NO_VALUE = {"", "-", "–", "—", "na", "n/a", "null", "none", "nan"}
_UNREACHABLE = {"inf", "infinity", "∞"}
# A whole number with fewer digits is below `MAX_NUMBER`, so it needs no further check.
_MIN_DIGITS_CHECKED = 100
_WITH_UNIT = re.compile(r"(.*[0-9.,])\s*([A-Za-z]*)")


def _notation(point: str, group: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark. Groups may be as in 100,000 or 1,00,000."""
    gap = rf"[{group}'’ \xa0\u2009\u202f]"
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}({gap}[0-9]{{3}})+|[1-9][0-9]?({gap}[0-9]{{2}})+{gap}[0-9]{{3}}"
    return re.compile(rf"[-+]?(({whole})([{point}][0-9]*)?|[{point}][0-9]+)([eE][-+]?[0-9]{{1,3}})?")


_NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}


def _split(cell: str) -> tuple[str, str]:
    """Return the digits and the unit of a cell."""
    parts = _WITH_UNIT.fullmatch(cell)
    return (parts[1], parts[2].lower()) if parts else (cell, "")


def decimal_marks(digits: str) -> list[str]:
    """Return the decimal marks with which this is a number."""
    return [mark for mark, notation in _NOTATIONS.items() if notation.fullmatch(digits)]


def is_number(cell: str) -> bool:
    return bool(decimal_marks(cell))


def has_unit(cell: str, heading: str) -> bool:
    return bool(_split(cell)[1]) or unit_of(heading) in BYTES


class NumberParser:
    """Parses the numbers of one file. A file has one decimal mark, so `2,5` anywhere decides `1,234`."""

    def __init__(self, source: TableSource, cells: Iterable[tuple[int | str, str]]) -> None:
        self._source = source
        self._has_noted_a_word = False
        self._mark = source.decimal
        self._reason = "as --decimal says"
        self.find_mark(cells)

    def find_mark(self, cells: Iterable[tuple[int | str, str]]) -> None:
        """Take the decimal mark from the first cell that shows it, unless it is known already."""
        for at, cell in cells if self._mark is None else ():
            if type(cell) is str and not cell.isdigit() and len(marks := decimal_marks(_split(cell)[0])) == 1:
                self._mark = marks[0]
                self._reason = f"as in {quoted(cell)} on {self._source.position(at)}"
                break

    def read(
        self, at: int | str, cell: str, heading: str, kind: Kind, unit: str | None = None
    ) -> float | None:
        """Return a cell's number, or None if it is blank or a word such as `n/a`.

        `unit` applies to a cell that has no unit of its own.
        """
        if unit is None and cell.isascii() and cell.isdigit() and len(cell) < _MIN_DIGITS_CHECKED:
            return float(cell)
        if cell.lower() in _NO_VALUE or (
            self._source.table == "access_cost" and cell.lower() in _UNREACHABLE
        ):
            if cell and not self._has_noted_a_word:
                self._has_noted_a_word = True
                self._source.note(at, f"has {quoted(cell)}; this and any cell like it count as blank")
            return None
        try:
            return self._value(cell, kind, unit)
        except ValueError as error:
            shown = cell if isinstance(cell, Unsupported) else quoted(cell)
            self._source.reject(at, f"has {shown} under {quoted(heading)}, {error}")

    def _value(self, cell: str, kind: Kind, default_unit: str | None) -> float:
        digits, unit = _split(cell)
        units = _UNITS[kind]
        if isinstance(cell, Unsupported) or not (marks := decimal_marks(digits)):
            raise ValueError("which is not a number")
        if unit and unit not in units:
            advice = {"size": "a size takes a unit such as GB or GiB", "cost": "a cost may only be in ms"}
            raise ValueError(f"but {advice.get(kind, 'this number takes no unit')}")
        mark = "." if isinstance(cell, Numeric) else self._decimal_mark(digits, marks, kind)
        plain = re.sub(rf"[^-+0-9eE{mark}]", "", digits).replace(",", ".")
        value = float(Decimal(plain) * units.get(unit or default_unit or "", 1))
        if not 0 <= value <= MAX_NUMBER:
            raise ValueError(f"but a number must be between 0 and {MAX_NUMBER:g}")
        return abs(value)

    def _decimal_mark(self, digits: str, marks: list[str], kind: Kind) -> str:
        """Return the digits' decimal mark. Raises `ValueError` if it is ambiguous or not the file's."""
        if self._mark in marks:
            return self._mark
        if self._mark:
            raise ValueError(f"but the decimal mark is {quoted(self._mark)}, {self._reason}")
        # ping prints three decimals, so a cost such as 12.345 in a comma-separated file is a fraction.
        if "," not in digits and ("." not in digits or (kind == "cost" and self._source.delimiter == ",")):
            return "."
        point, comma = (self._source.flag("decimal", mark) for mark in _NOTATIONS)
        raise ValueError(
            f"which may be thousands or a fraction; name the decimal mark with '{point}' or '{comma}'"
        )
