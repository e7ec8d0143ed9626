"""Names for the kinds of array that the library passes around."""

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
# Sets of caches, 64 to a word. A placement is one such row for each object.
Bits = NDArray[np.int64]
# A few floats, one for each resource, that can travel as JSON.
Vector = Annotated[Floats, PlainValidator(lambda numbers: np.array(numbers, np.float64))]
