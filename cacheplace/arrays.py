"""Names for the kinds of array that the library passes around, and two functions that all its layers need."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainValidator

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Indices = NDArray[np.uint32]
Bytes = NDArray[np.int8]
Bools = NDArray[np.bool_]
# A row is a bitset of caches, 64 to a word. A placement has one such row for each object.
Bits = NDArray[np.int64]
# This is a short array, with a float for each resource, that pydantic can read from JSON.
Vector = Annotated[Floats, PlainValidator(lambda numbers: np.array(numbers, np.float64))]
# So many numbers are compared at a time, so that no temporary array is as large as a problem.
_NUMBERS_AT_A_TIME = 2**18


def are_whole(numbers: Floats) -> bool:
    """Return whether every number is whole or infinite."""
    parts = np.split(numbers.ravel(), range(_NUMBERS_AT_A_TIME, numbers.size, _NUMBERS_AT_A_TIME))
    return all(np.array_equal(part, np.floor(part)) for part in parts)


def group_sums(groups: Ints | Indices, values: Floats, count: int) -> Floats:
    """Return the sum of the values in each of `count` groups."""
    # bincount gives integers when there are no values.
    return np.bincount(groups, values, count).astype(np.float64, copy=False)
