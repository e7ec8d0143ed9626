"""Random numbers for kernels, from the SplitMix64 generator.

Each object can have a stream of its own, so that its draws do not depend on which thread works on it.
"""

import numpy as np
from numpy.typing import NDArray

from cacheplace.kernels.jit import inlined
from cacheplace.kernels.simd import padded_array

RngState = NDArray[np.uint64]

# The multiples of this spread evenly between whole numbers, and so stand in for random ones.
GOLDEN_RATIO = (1 + 5**0.5) / 2

# These constants, and the shifts in `_mix`, are those that define SplitMix64.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)


def new_rng_state(seed: int = 0) -> RngState:
    """Return a generator's state: one cell, which shares no CPU cache line with another thread's."""
    rng_state = padded_array(1, np.uint64)
    rng_state[0] = seed
    return rng_state


def new_seed(rng: np.random.Generator) -> int:
    """Draw a seed for a kernel from NumPy's generator."""
    return int(rng.integers(2**62))


@inlined
def _mix(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * _FIRST_MULTIPLIER
    word = (word ^ (word >> np.uint64(27))) * _SECOND_MULTIPLIER
    return np.uint64(word ^ (word >> np.uint64(31)))


@inlined
def reseed(rng_state: RngState, seed: int, stream: int) -> None:
    """Start the stream that this seed and this number, such as an object's index, determine."""
    rng_state[0] = _mix(np.uint64(seed) + np.uint64(stream) * _INCREMENT)


@inlined
def uniform(rng_state: RngState) -> float:
    """Return a uniform random number in [0, 1), made of the top 53 bits of the next word."""
    rng_state[0] += _INCREMENT
    return float(np.int64(_mix(rng_state[0]) >> np.uint64(11))) * 2.0**-53


@inlined
def random_below(rng_state: RngState, end: int) -> int:
    """Return a uniform random integer in [0, end), or 0 if `end` is 0."""
    return int(uniform(rng_state) * end)
