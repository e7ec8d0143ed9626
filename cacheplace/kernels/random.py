"""Random numbers for kernels (SplitMix64). Each object has a stream of its own, whichever thread runs it."""

import numpy as np
from numpy.typing import NDArray

from cacheplace.kernels.jit import inlined
from cacheplace.kernels.simd import padded_array

RngState = NDArray[np.uint64]

_STEP, _FIRST, _SECOND = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


def new_rng_state(seed: int = 0) -> RngState:
    rng_state = padded_array(1, np.uint64)
    rng_state[0] = seed
    return rng_state


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))


@inlined
def _mixed(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return np.uint64(word ^ (word >> np.uint64(31)))


@inlined
def reseed(rng_state: RngState, seed: int, stream: int) -> None:
    rng_state[0] = _mixed(np.uint64(seed) + np.uint64(stream) * _STEP)


@inlined
def uniform(rng_state: RngState) -> float:
    """At least 0 and below 1."""
    rng_state[0] += _STEP
    return float(np.int64(_mixed(rng_state[0]) >> np.uint64(11))) * 2.0**-53


@inlined
def random_below(rng_state: RngState, end: int) -> int:
    return int(uniform(rng_state) * end)
