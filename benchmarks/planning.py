"""How long `plan` takes, against one solve of its forecast. Reading the trace is timed apart.

FOLDER holds requests.csv.gz, sites.csv and latency.csv, as examples/make_trace.py writes them.
"""

import argparse
import time
from pathlib import Path
from statistics import median

import cacheplace
from cacheplace.optimize.warmup import warm_up

SOLVES = 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    trace = folder / "requests.csv.gz"
    network = cacheplace.read_tables(sites=folder / "sites.csv", access_cost=folder / "latency.csv")
    warm_up()
    cacheplace.replay(trace, network, policies=["lru"])  # This loads the simulator's kernels.

    steps = [time.monotonic()]
    plan = cacheplace.plan(trace, network, on_progress=lambda step: steps.append(time.monotonic()))
    reading, planning = steps[1] - steps[0], time.monotonic() - steps[1]

    instance, solves = plan.array_instance(), []
    for _ in range(SOLVES):
        started = time.monotonic()
        cacheplace.solve(instance)
        solves.append(time.monotonic() - started)
    solve = median(solves)
    print("| Reading | `plan` after that | One solve of its forecast | Ratio |\n|---|---|---|---|")
    print(f"| {reading:.1f} s | {planning:.1f} s | {solve:.2f} s | {planning / solve:.1f} × |")


if __name__ == "__main__":
    main()
