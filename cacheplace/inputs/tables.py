"""Converts a document's table, which is a matrix or a mapping, to arrays of its cells."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, count, repeat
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


@dataclass(frozen=True)
class FlatTable:
    """A table whose cells are in one array, row after row. A null is NaN. Its shape and ids are unchecked."""

    class Keys(NamedTuple):
        """The ids of a table that is a mapping."""

        rows: list[str]
        columns: list[str]
        """Each id once, in the order in which they first appear."""
        column: Indices
        """For each cell, the position of its id in `columns`."""

    lengths: Ints
    values: Floats
    keys: Keys | None = None

    def __len__(self) -> int:
        """Return the number of rows, as the list or the mapping would."""
        return len(self.lengths)


class Cells(NamedTuple):
    """The cells of a table that is a mapping, each with the positions of its row and its column."""

    row: Indices
    column: Indices
    value: Floats

    def where(self, keep: np.ndarray) -> Self:
        if keep.all():
            return self
        return self._replace(row=self.row[keep], column=self.column[keep], value=self.value[keep])


def flatten(table: Table | FlatTable) -> FlatTable:
    """Return a validated table as arrays."""
    if isinstance(table, FlatTable):
        return table
    if isinstance(table, list):
        lengths = np.fromiter(map(len, table), np.int64)
        return FlatTable(lengths, np.fromiter(chain.from_iterable(table), np.float64, lengths.sum()))
    lengths = np.fromiter(map(len, table.values()), np.int64)
    values = np.fromiter(chain.from_iterable(row.values() for row in table.values()), np.float64)
    positions: defaultdict[str, int] = defaultdict(count().__next__)
    column = np.fromiter(map(positions.__getitem__, chain.from_iterable(table.values())), np.uint32)
    return FlatTable(lengths, values, FlatTable.Keys(list(table), list(positions), column))


def fill_matrix(matrix: Floats, field: str, table: FlatTable, rows: Axis, columns: Axis) -> None:
    """Copy the table's numbers to the matrix. A wrong shape or an unknown id raises `InvalidInputError`."""
    if table.keys:
        row, column, value = _mapping_cells(field, table, rows, columns).where(~np.isnan(table.values))
        matrix[row, column] = value
    else:
        given = _matrix(field, table, rows, columns)
        np.copyto(matrix, given, where=~np.isnan(given))


def by_column(field: str, table: FlatTable, rows: Axis, columns: Axis) -> tuple[Ints, Indices, Floats]:
    """Return the cells above 0, sorted by column and row, as (index pointers, rows, values).

    A wrong shape or an unknown id raises `InvalidInputError`.
    """
    if not table.keys:
        transposed = _matrix(field, table, rows, columns).T.copy()
        is_kept = transposed > 0
        row = np.broadcast_to(np.arange(len(rows), dtype=np.uint32), transposed.shape)
        return np.r_[0, is_kept.sum(axis=1).cumsum()], row[is_kept], transposed[is_kept]
    row, column, value = _mapping_cells(field, table, rows, columns).where(table.values > 0)
    order = _sorting_order(row, column)
    return np.r_[0, np.bincount(column, minlength=len(columns)).cumsum()], row[order], value[order]


def _sorting_order(row: Indices, column: Indices) -> Ints:
    """Return the order that sorts cells by column, and then by row."""
    order = np.argsort(row, kind="stable") if (row[1:] < row[:-1]).any() else None
    # Sorting keys that end in their own positions takes a fraction of the time of `argsort`.
    keys = (column if order is None else column[order]).astype(np.int64)
    position_bits = len(keys).bit_length()
    keys <<= position_bits
    keys |= np.arange(len(keys))
    keys.sort()
    keys &= 2**position_bits - 1
    return keys if order is None else order[keys]


def _matrix(field: str, table: FlatTable, rows: Axis, columns: Axis) -> Floats:
    raise_if_any(rows.wrong_length(field, len(table.lengths), "row"))
    raise_if_any(
        chain.from_iterable(
            columns.wrong_length(place(field, at), int(table.lengths[at]), "column")
            for at in np.flatnonzero(table.lengths != len(columns)).tolist()
        )
    )
    return table.values.reshape(len(rows), len(columns))


def _mapping_cells(field: str, table: FlatTable, rows: Axis, columns: Axis) -> Cells:
    keys = table.keys
    assert keys
    raise_if_any(rows.unknown(keys.rows, field))
    positions = columns.positions(keys.columns)
    if (positions < 0).any():
        raise_if_any(
            chain.from_iterable(
                columns.unknown((keys.columns[at] for at in row[positions[row] < 0]), place(field, name))
                for name, row in zip(keys.rows, np.split(keys.column, table.lengths.cumsum()), strict=False)
            )
        )
    row = np.repeat(rows.positions(keys.rows).astype(np.uint32), table.lengths)
    return Cells(row, positions.astype(np.uint32)[keys.column], table.values)
