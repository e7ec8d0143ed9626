"""How long the first solve after an installation takes, against that of another Python.

BASELINE is the Python of an environment that has another release of cacheplace. Each side solves a small
instance in a new process with an empty kernel cache, and then once more with the cache that this filled.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

SOLVE = """
import cacheplace
cacheplace.solve({
    "caches": [{"id": "a", "capacity": 1}, {"id": "b", "capacity": 1}],
    "access_cost": [[0, 1], [1, 0]],
    "origin_cost": 3,
    "demand": {"a": {"x": 2, "y": 1}, "b": {"x": 2, "z": 1}},
})
"""


class Timing(NamedTuple):
    """The seconds that a process took, by the clock and on all processors, its children included."""

    wall: float
    processor: float


def time_solve(python: Path, folder: str) -> Timing:
    """Time one solve, with the kernel cache in the folder. It runs there, so that it imports no checkout."""
    environment = os.environ | {"NUMBA_CACHE_DIR": folder}
    if python != Path(sys.executable):
        environment.pop("PYTHONPATH", None)
    started, used = time.monotonic(), processor_seconds()
    subprocess.run([python.absolute(), "-c", SOLVE], cwd=folder, env=environment, check=True)
    return Timing(time.monotonic() - started, processor_seconds() - used)


def processor_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", type=Path, metavar="BASELINE")
    pythons = {"baseline": parser.parse_args().baseline, "this one": Path(sys.executable)}
    firsts = []
    for name, python in pythons.items():
        with TemporaryDirectory() as folder:
            first = time_solve(python, folder)
            second = time_solve(python, folder)
        firsts.append(first)
        print(f"{name}: {first.wall:.1f} s (processor {first.processor:.1f} s), then {second.wall:.1f} s")
    baseline, ours = firsts
    print(f"ratio: {ours.wall / baseline.wall:.2f} (processor {ours.processor / baseline.processor:.2f})")


if __name__ == "__main__":
    main()
