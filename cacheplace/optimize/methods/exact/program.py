"""A sparse integer program, built a few rows at a time: minimise cost·x over 0 ≤ x ≤ most."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cacheplace.arrays import Bools, Floats, Ints

# Whole sizes up to this need just one row: a column that HiGHS takes for whole cannot move its sum by 1.
SMALL = 2**12
# With larger digits, the tolerance that a carry passes on was seen to blur the costs.
BASE = 2**8
# Enough for whole sizes up to 2^53.
MOST_DIGITS = 7


class Program(NamedTuple):
    """lower ≤ A·x ≤ upper, where A has `value` at each `row` and `column`."""

    cost: Floats
    most: Floats
    whole: Bools
    row: Ints
    column: Ints
    value: Floats
    lower: Floats
    upper: Floats


class Draft:
    """A program in the making. Arguments are broadcast against each other."""

    def __init__(self) -> None:
        self.columns = self.rows = self.entries = 0
        self._parts = {field: [np.empty(0, np.bool_)] for field in Program._fields}

    def add_columns(self, cost: Floats, *, whole: bool, most: float = 1) -> Ints:
        added = self._extend(cost=cost, whole=whole, most=float(most))
        self.columns += added
        return np.arange(self.columns - added, self.columns)

    def add_rows(self, count: int, lower: float = -np.inf, upper: float = np.inf) -> Ints:
        self.rows += self._extend(lower=np.full(count, float(lower)), upper=float(upper))
        return np.arange(self.rows - count, self.rows)

    def add_entries(self, rows: Ints, columns: Ints, values: Floats | float) -> None:
        self.entries += self._extend(row=rows, column=columns, value=values)

    def add_knapsack(self, columns: Ints, sizes: Floats, room: float) -> None:
        """Σ size·x ≤ room, to the last byte, for columns of 0 or 1.

        Given sizes in bytes as they are, HiGHS overfills caches, and its presolve cuts off true optima.
        So the sum is written as on paper: a row for each digit, and a whole carry from each to the one above.
        """
        if sizes.sum() < room:
            return
        if len(sizes) and (sizes % 1 == 0).all() and max(sizes.max(), room) < 2**53:
            divisor = np.gcd.reduce(sizes.astype(np.int64))
            sizes, room = sizes / divisor, room // divisor
        small = (sizes % 1 == 0).all() and (sizes <= SMALL).all()
        unit = 1.0 if small else np.ldexp(1.0, np.frexp(sizes.max())[1]) / BASE
        carry = columns[:0]
        for place in range(1, MOST_DIGITS + 1):
            (digits, sizes), (limit, room) = np.divmod(sizes, unit), divmod(room, unit)
            row = self.add_rows(1, upper=limit)
            self.add_entries(row, columns[digits > 0], digits[digits > 0])
            self.add_entries(row, carry, -BASE)
            if place == MOST_DIGITS or not sizes.any():
                return
            carry = self.add_columns(np.zeros(1), whole=True, most=np.ceil(sizes.sum() / unit))
            self.add_entries(row, carry, 1.0)
            unit /= BASE

    def program(self) -> Program:
        return Program._make(np.concatenate(parts) for parts in self._parts.values())

    def _extend(self, **fields: ArrayLike) -> int:
        for field, values in zip(fields, np.broadcast_arrays(*fields.values()), strict=True):
            self._parts[field].append(values)
        return len(values)
