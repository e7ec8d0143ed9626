"""Instances as the solvers take them."""

from contextlib import suppress

from oracle import Oracle

import cacheplace
from cacheplace.inputs.building import build_problem
from cacheplace.inputs.reading import parse


def problems(family, seeds):
    """Those that are not refused at a glance, each with its oracle."""
    for seed in seeds:
        with suppress(cacheplace.InvalidInputError):
            yield seed, build_problem(parse(cacheplace.Instance, family(seed))), Oracle(family(seed))
