"""The solver against that of another release, on the shapes of real catalogues. See docs/benchmarks.md.

BASELINE is the Python of an environment that has the other release. Each CASE is the name of a generated
instance or a file, then perhaps options: `wide-sizes,seed=2`, or `plan.npz,target_gap=0,time_limit=10`.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from networks import network

import cacheplace
from cacheplace import ArrayInstance

TIMED_SOLVE = Path(__file__).with_name("timed_solve.py")
DEFAULT_OPTIONS = {"target_gap": 0.001, "time_limit": 60}
EARLY_GAP = 0.2
# A re-plan's demand differs by up to this share, and each cache may fetch this share of its capacity.
DRIFT, FILL_SHARE = 0.1, 0.05
COLUMNS = ("Case", "Seconds", "Gap", "Baseline's seconds", "Baseline's gap", "Speed-up")
EARLY_COLUMNS = ("First placement", "Gap under 20%", "Longest silence")


def replan(seed: int) -> ArrayInstance:
    """Return the plain instance a day later, with yesterday's plan in its caches."""
    instance = network(100, 10_000, seed=seed)
    placement = cacheplace.solve(instance).placement or {}
    drift = np.random.default_rng(seed).uniform(1 - DRIFT, 1 + DRIFT, len(instance.demand))
    return replace(
        instance,
        demand=instance.demand * drift,
        current=np.array([(int(cache), int(obj)) for cache in placement for obj in placement[cache]]),
        fill_budget=np.ceil(FILL_SHARE * instance.capacity),
    )


GENERATED: dict[str, Callable[..., ArrayInstance]] = {
    "plain": partial(network, 100, 10_000),
    "wide-sizes": partial(network, 100, 10_000, size_spread=2.2),
    "by-bytes": partial(network, 100, 10_000, size_spread=2.2, by_bytes=True),
    "many-caches": partial(network, 1000, 5000, space=10),
    "large": partial(network, 300, 100_000),
    "few-objects": partial(network, 50, 300, size_spread=1),
    "re-plan": replan,
}
DEFAULT_CASES = [
    *("plain", "wide-sizes,time_limit=30", "by-bytes,time_limit=10", "many-caches,target_gap=0.005"),
    *("large,time_limit=120", "few-objects,time_limit=10", "re-plan"),
]


class Step(NamedTuple):
    seconds: float
    phi: float
    gap: float


def timed_solve(python: Path, file: Path, options: dict[str, Any], threads: int) -> list[Step]:
    """Return each report of a solve in a new process, whose kernels are loaded, and then its result."""
    environment = os.environ if python == Path(sys.executable) else os.environ | {"PYTHONPATH": ""}
    command = [str(python.absolute()), str(TIMED_SOLVE), str(file), json.dumps(options), str(threads)]
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return [Step(*step) for step in json.loads(output)]


def percent(gap: float) -> str:
    if gap <= 1e-9:
        return "optimal"
    return f"{np.format_float_positional(100 * gap, 2, fractional=False, trim='-')}%"


def print_header(columns: tuple[str, ...]) -> None:
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")


def compare(case: str, baseline: Path, folder: Path) -> list[str]:
    """Return the cells of the case's row."""
    name, *settings = case.split(",")
    options = DEFAULT_OPTIONS | {key: json.loads(value) for key, value in (s.split("=") for s in settings)}
    threads, file = int(options.pop("threads", 2)), Path(name)
    if name in GENERATED:
        GENERATED[name](seed=options.pop("seed", 0)).save(file := folder / "instance.npz")
    ours, theirs = (
        timed_solve(python, file, options, threads) for python in (Path(sys.executable), baseline)
    )
    early = next((step.seconds for step in ours if step.gap < EARLY_GAP), math.inf)
    silence = max((after.seconds - before.seconds for before, after in pairwise(ours)), default=0)
    return [
        f"`{Path(case).name}`",
        *(cell for last in (ours[-1], theirs[-1]) for cell in (f"{last.seconds:.2f}", percent(last.gap))),
        f"{theirs[-1].seconds / ours[-1].seconds:.1f} ×",
        *(f"{seconds:.2f} s" for seconds in (ours[0].seconds, early, silence)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"The names are {', '.join(GENERATED)}.")
    parser.add_argument("baseline", type=Path, metavar="BASELINE")
    parser.add_argument("cases", nargs="*", metavar="CASE", default=DEFAULT_CASES)
    arguments = parser.parse_args()
    print_header(COLUMNS + EARLY_COLUMNS)
    with tempfile.TemporaryDirectory() as folder:
        for case in arguments.cases:
            print("|", " | ".join(compare(case, arguments.baseline, Path(folder))), "|", flush=True)


if __name__ == "__main__":
    main()
