"""A sparse mixed-integer linear program (MILP), and a builder that adds a few rows at a time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cacheplace.arrays import Bools, Floats, Ints
from cacheplace.model.resources import MAX_EXACT_INTEGER

# Whole sizes up to this need just one row: HiGHS's integrality tolerance cannot move its sum by 1.
MAX_SINGLE_ROW_SIZE = 2**12
# With larger digits, the tolerance that a carry passes on was seen to blur the costs.
DIGIT_BASE = 2**8
# This many digits are enough for whole sizes up to 2^53.
MAX_DIGITS = 7


class Milp(NamedTuple):
    """Minimise cost·x subject to lower ≤ A·x ≤ upper and 0 ≤ x ≤ max_value, with x whole where `integer`.

    A has `value` at each `row` and `variable`.
    """

    cost: Floats
    max_value: Floats
    integer: Bools
    row: Ints
    variable: Ints
    value: Floats
    lower: Floats
    upper: Floats


class MilpBuilder:
    """A MILP under construction. Each method's arguments are broadcast against each other."""

    def __init__(self) -> None:
        self.variables = self.rows = self.entries = 0
        self._parts = {field: [np.empty(0, np.bool_)] for field in Milp._fields}

    def add_variables(self, cost: Floats, *, integer: bool, max_value: float = 1) -> Ints:
        """Add a variable for each cost, and return their indices."""
        added = self._extend(cost=cost, integer=integer, max_value=float(max_value))
        self.variables += added
        return np.arange(self.variables - added, self.variables)

    def add_rows(self, count: int, lower: float = -np.inf, upper: float = np.inf) -> Ints:
        """Add empty rows with these bounds, and return their indices."""
        self.rows += self._extend(lower=np.full(count, float(lower)), upper=float(upper))
        return np.arange(self.rows - count, self.rows)

    def add_entries(self, rows: Ints, variables: Ints, values: Floats | float) -> None:
        self.entries += self._extend(row=rows, variable=variables, value=values)

    def add_knapsack(self, variables: Ints, sizes: Floats, capacity: float) -> None:
        """Add Σ size·x ≤ capacity, exact to the last byte, for binary variables.

        Given sizes in bytes as they are, HiGHS overfills caches, and its presolve cuts off true optima. So
        the sum is written as in long addition, with a row for each digit and a whole carry to the one above.
        """
        if sizes.sum() < capacity:
            return
        if len(sizes) and (sizes % 1 == 0).all() and max(sizes.max(), capacity) < MAX_EXACT_INTEGER:
            divisor = np.gcd.reduce(sizes.astype(np.int64))
            sizes, capacity = sizes / divisor, capacity // divisor
        small = (sizes % 1 == 0).all() and (sizes <= MAX_SINGLE_ROW_SIZE).all()
        unit = 1.0 if small else np.ldexp(1.0, np.frexp(sizes.max())[1]) / DIGIT_BASE
        carry = variables[:0]
        for place in range(1, MAX_DIGITS + 1):
            digits, sizes = np.divmod(sizes, unit)
            limit, capacity = divmod(capacity, unit)
            row = self.add_rows(1, upper=limit)
            self.add_entries(row, variables[digits > 0], digits[digits > 0])
            self.add_entries(row, carry, -DIGIT_BASE)
            if place == MAX_DIGITS or not sizes.any():
                return
            carry = self.add_variables(np.zeros(1), integer=True, max_value=np.ceil(sizes.sum() / unit))
            self.add_entries(row, carry, 1.0)
            unit /= DIGIT_BASE

    def build(self) -> Milp:
        return Milp._make(np.concatenate(parts) for parts in self._parts.values())

    def _extend(self, **fields: ArrayLike) -> int:
        """Append values to these fields of the MILP, and return how many each got."""
        for field, values in zip(fields, np.broadcast_arrays(*fields.values()), strict=True):
            self._parts[field].append(values)
        return len(values)
