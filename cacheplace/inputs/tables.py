"""Converts a document's table, which is a matrix or a mapping, to arrays of its cells."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, repeat
from typing import NamedTuple, Self

import numpy as np

from cacheplace.arrays import Floats, Indices, Ints
from cacheplace.errors import Fault, raise_if_any
from cacheplace.schema import Table
from cacheplace.wording import counted, place, quoted


class Axis:
    """The ids along one side of a table, each with its position."""

    def __init__(self, noun: str, ids: Iterable[str]) -> None:
        self.noun = noun
        self.ids = list(ids)
        self.position = {name: at for at, name in enumerate(self.ids)}

    def __len__(self) -> int:
        return len(self.ids)

    def repeated(self) -> Iterator[tuple[int, int]]:
        """Yield the position of each repeat of an id, with the position at which the id came first."""
        if len(self.position) < len(self.ids):
            first: dict[str, int] = {}
            for at, name in enumerate(self.ids):
                if first.setdefault(name, at) != at:
                    yield at, first[name]

    def repeats(self) -> Iterator[Fault]:
        """Yield a fault for each repeat of an id."""
        for at, first in self.repeated():
            cause = f"repeats {quoted(self.ids[at])}, the id of {self.noun}s[{first}]"
            yield Fault(f"{self.noun}s[{at}].id", cause)

    def unknown(self, names: Iterable[str], where: str) -> Iterator[Fault]:
        """Yield a fault at `where` for each of these names that is not an id of this axis."""
        for name in names:
            if name not in self.position:
                yield Fault(where, f"names an unknown {self.noun}, {quoted(name)}")

    def positions(self, names: Iterable[str]) -> Ints:
        """Return the position of each name, or -1 for one that is unknown."""
        return np.fromiter(map(self.position.get, names, repeat(-1)), np.int64)

    def wrong_length(self, where: str, count: int, noun: str) -> Iterator[Fault]:
        """Yield a fault if a matrix has `count` rows or columns, and that is not the length of this axis."""
        if count != len(self):
            there = f"there {'is' if len(self) == 1 else 'are'} {counted(len(self), self.noun)}"
            yield Fault(where, f"has {counted(count, noun)}, but {there}")


class Cells(NamedTuple):
    """The cells of a table that hold a number."""

    row: Ints
    column: Ints
    value: Floats

    def where(self, keep: np.ndarray) -> Self:
        return self._replace(row=self.row[keep], column=self.column[keep], value=self.value[keep])

    def by_column(self, columns: int) -> tuple[Ints, Indices, Floats]:
        """Return the cells above 0, sorted by column and row, as (index pointers, rows, values)."""
        row, column, value = self.where(self.value > 0)
        order = np.argsort(column * (row.max(initial=0) + 1) + row)
        indptr = np.r_[0, np.bincount(column, minlength=columns).cumsum()]
        return indptr, row[order].astype(np.uint32), value[order]


def read_table(field: str, table: Table, rows: Axis, columns: Axis) -> Cells:
    """Return the cells that hold a number. A wrong shape or an unknown id raises `InvalidInputError`."""
    if isinstance(table, dict):
        cells = _mapping_cells(field, table, rows, columns)
        return cells.where(~np.isnan(cells.value))
    raise_if_any(rows.wrong_length(field, len(table), "row"))
    raise_if_any(
        chain.from_iterable(
            columns.wrong_length(place(field, at), len(row), "column") for at, row in enumerate(table)
        )
    )
    matrix = np.array(table, np.float64).reshape(len(rows), len(columns))
    row, column = np.nonzero(~np.isnan(matrix))
    return Cells(row, column, matrix[row, column])


def _mapping_cells(
    field: str, table: Mapping[str, Mapping[str, float | None]], rows: Axis, columns: Axis
) -> Cells:
    raise_if_any(rows.unknown(table, field))
    column = columns.positions(chain.from_iterable(table.values()))
    if (column < 0).any():
        raise_if_any(
            chain.from_iterable(columns.unknown(row, place(field, name)) for name, row in table.items())
        )
    lengths = np.fromiter(map(len, table.values()), np.int64)
    value = np.fromiter(chain.from_iterable(row.values() for row in table.values()), np.float64)
    return Cells(np.repeat(rows.positions(table), lengths), column, value)
