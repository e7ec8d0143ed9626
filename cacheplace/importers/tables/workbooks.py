"""Reads rows from an xlsx workbook."""

import io
import re
import warnings
from contextlib import closing
from typing import Any

import openpyxl

from cacheplace.errors import InvalidInputError
from cacheplace.importers.tables.cells import (
    MIN_INEXACT_NUMBER,
    Numeric,
    Row,
    Unsupported,
    moment,
    numeric,
    trimmed,
)
from cacheplace.importers.tables.column_names import folded
from cacheplace.importers.tables.source import TableSource
from cacheplace.inputs.memory import BYTES_PER_REFERENCE, check_fits
from cacheplace.wording import quoted


def workbook_rows(source: TableSource, data: bytes) -> list[Row]:
    """Return the rows of the table's sheet, all padded to the same length."""
    try:
        with (
            warnings.catch_warnings(action="ignore"),  # They are about styles and extensions.
            closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as values,
            closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True)) as formulas,
        ):
            for sheet in (*values.worksheets, *formulas.worksheets):
                sheet.reset_dimensions()  # Some programs declare too small a range, which would cut rows off.
            name = _sheet_name(source, values)
            both = enumerate(zip(values[name].rows, formulas[name].rows, strict=True), 1)
            rows = [Row(number, list(map(_cell, *cells))) for number, cells in both]
    except InvalidInputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise.
        source.reject(None, f"is not a readable xlsx workbook: {error}")
    width = max((len(row.cells) for row in rows), default=0)
    check_fits(
        str(source), f"spans {len(rows):,} rows × {width:,} columns", BYTES_PER_REFERENCE * len(rows) * width
    )
    return [Row(at, cells + [""] * (width - len(cells))) for at, cells in rows]


def _sheet_name(source: TableSource, workbook: Any) -> str:
    """Return the sheet that was asked for, the only one in use, or the one named after the table."""
    names: list[str] = [sheet.title for sheet in workbook.worksheets if any(map(any, sheet.values))]
    if not names:
        source.reject(None, "is empty")
    if source.sheet in names:
        return source.sheet
    if source.sheet is None and len(names) == 1:
        return names[0]
    matches = [name for name in names if folded(name) == folded(source.sheet or source.table)]
    if len(matches) != 1:
        listed = ", ".join(map(quoted, names))
        source.reject(None, f"has the sheets {listed}; choose one with {source.flag('sheet', 'NAME')}")
    return matches[0]


def _cell(cell: Any, formula: Any) -> str:
    """Return a cell's saved value. `formula` is the same cell, read with its formula."""
    match cell.value:
        case None if formula.data_type == "f" and cell.data_type != "str":
            return Unsupported("a formula with no saved value")
        case None:
            return ""
        case str(text):
            return Unsupported(f"the error {text}") if cell.data_type == "e" else trimmed(text)
        case bool(truth):
            return Unsupported(str(truth).upper())
        case int(number) if number >= MIN_INEXACT_NUMBER:
            return numeric(float(number))
        case int(number) if number >= 0 and re.fullmatch("0+", cell.number_format):
            return Numeric(str(number).zfill(len(cell.number_format)))  # 7 may be shown as 007.
        case int(number) | float(number):
            return numeric(number)
        case time:
            # A date is stored as its midnight, and may have its time of day in another column.
            return moment(str(time).removesuffix(" 00:00:00"), f"the date or time {time}")
