"""Solve public instances, whose files are not in this repository. See docs/benchmarks.md.

A FILE that ends in `.in` is from Hash Code 2017. Any other is a facility-location problem from UflLib. Each
may be gzipped.
"""

import argparse
import gzip
import math
import sys
import tempfile
from pathlib import Path

import numpy as np
from speedup import percent, print_header, timed_solve

from cacheplace import ArrayInstance

OPTIONS = {"target_gap": 0, "time_limit": 10}
THREADS = 2
# Hash Code scores the microseconds that a request saves, and its latencies are in milliseconds.
SCORE_UNIT = 1000


def facility_location(text: str, *, capacitated: bool) -> ArrayInstance:
    """Return the problem as one object. A copy costs what a facility does, whose capacity is a load limit."""
    max_load, demand = None, None
    if text.startswith("FILE"):
        # After a title and the counts, each facility has its number, its cost, and a cost for each client.
        _, counts, rows = text.split("\n", 2)
        table = np.array(rows.split(), float).reshape(int(counts.split()[0]), -1)
        opening, access = table[:, 1], table[:, 2:].T
    else:
        # After the counts, each facility has a capacity and its cost, and each client a demand and its costs.
        facilities, clients, *words = text.split()
        opening = np.array(words[1 : 2 * int(facilities) : 2], float)
        table = np.array(words[2 * int(facilities) :], float).reshape(int(clients), -1)
        access = table[:, 1:]
        if capacitated:
            # The file's costs are for a client's whole demand.
            max_load, demand = np.array(words[: 2 * int(facilities) : 2], float), table[:, 0]
            access = access / demand[:, None]
    return ArrayInstance(
        capacity=np.ones(len(opening)),
        access_cost=access,
        size=np.ones(1),
        demand_client=np.arange(len(access)),
        demand_object=np.zeros(len(access), int),
        demand=np.ones(len(access)) if demand is None else demand,
        max_load=max_load,
        storage_cost=opening,
    )


def streaming_videos(text: str) -> ArrayInstance:
    numbers = iter(map(int, text.split()))

    def take(count: int) -> np.ndarray:
        return np.fromiter(numbers, int, count)

    videos, endpoints, requests, caches, capacity = take(5)
    size, origin, access = take(videos), np.empty(endpoints), np.full((endpoints, caches), np.inf)
    for endpoint in range(endpoints):
        origin[endpoint], links = take(2)
        cache, latency = take(2 * links).reshape(-1, 2).T
        access[endpoint, cache] = latency
    video, asker, count = take(3 * requests).reshape(-1, 3).T
    pairs, pair = np.unique(asker * videos + video, return_inverse=True)
    return ArrayInstance(
        capacity=np.full(caches, capacity),
        access_cost=access,
        origin_cost=origin,
        size=size,
        demand_client=pairs // videos,
        demand_object=pairs % videos,
        demand=np.bincount(pair, count),
    )


def score(instance: ArrayInstance, phi: float) -> int:
    uncached = (np.asarray(instance.origin_cost)[instance.demand_client] * instance.demand).sum()
    return math.floor(SCORE_UNIT * (uncached - phi) / instance.demand.sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE")
    parser.add_argument("--against", type=Path, metavar="PYTHON", help="that of another release")
    parser.add_argument("--capacitated", action="store_true", help="keep the facilities' capacities")
    arguments = parser.parse_args()
    pythons = [Path(sys.executable), *filter(None, [arguments.against])]
    print_header(("File", *("Value", "Gap", "Seconds") * len(pythons)))
    with tempfile.TemporaryDirectory() as folder:
        for file in arguments.files:
            text = (gzip.decompress if file.suffix == ".gz" else bytes)(file.read_bytes()).decode()
            is_hash_code = ".in" in file.suffixes
            instance = (
                streaming_videos(text)
                if is_hash_code
                else facility_location(text, capacitated=arguments.capacitated)
            )
            instance.save(saved := Path(folder, "instance.npz"))
            cells = [file.name.split(".")[0]]
            for python in pythons:
                seconds, phi, gap = timed_solve(python, saved, OPTIONS, THREADS)[-1]
                value = f"{score(instance, phi):,}" if is_hash_code else f"{phi:,.3f}"
                cells += [value, percent(gap), f"{seconds:.2f}"]
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
