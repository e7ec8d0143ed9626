"""Seeded instances in the form that the solvers take."""

from contextlib import suppress

from oracle import Oracle

import cacheplace
from cacheplace.inputs.building import build_problem
from cacheplace.inputs.reading import parse


def problems(family, seeds):
    """Yield the seed, the problem and the oracle of each instance that passes the input checks."""
    for seed in seeds:
        with suppress(cacheplace.InvalidInputError):
            yield seed, build_problem(parse(cacheplace.Instance, family(seed))), Oracle(family(seed))
