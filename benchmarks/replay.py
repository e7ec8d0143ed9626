"""Print tables of docs/benchmarks.md: the simulator against libCacheSim, and the memory that a trace takes.

    python benchmarks/replay.py speed [FOLDER ...]
    python benchmarks/replay.py scale [--requests 100000000]
    python benchmarks/replay.py counting

A folder has requests.csv.gz (time, site, object, size), sites.csv (id, capacity, origin_cost) and
latency.csv (site, and a column for each cache). Without one, `speed` generates its trace.
"""

import argparse
import csv
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from networks import ZIPF, network

from cacheplace import Trace, replay
from cacheplace.demand.collect import collect
from cacheplace.demand.pairs import PairNumbering, pair_keys, split_keys
from cacheplace.demand.requests import WindowRequests
from cacheplace.demand.trace import request_batches
from cacheplace.demand.windows import DAY
from cacheplace.importers.traces.batch import RequestBatch
from cacheplace.planning.network import Network, Scenario
from cacheplace.simulate.lru import LruCaches
from cacheplace.simulate.routing import NUM_TOTALS, Topology

SITES = 100
OBJECTS = 1_000_000
DAYS = 5
START = 20_000 * DAY
MEAN_SIZE = 50_000
# Each cache holds this share of the catalogue, so that all together hold it twice.
CACHE_SHARE = 0.02
BATCH_ROWS = 1_000_000
# Each contender is timed this often, in turn, and its least CPU time counts.
RUNS = 3
# A record of libCacheSim's binary format, oracleGeneral. LRU and S3-FIFO do not read `next_access`.
RECORD = np.dtype([("time", "<u4"), ("object", "<u8"), ("size", "<u4"), ("next_access", "<i8")])

Rules = dict[str, Any]


class GeneratedTrace(Trace):
    """Requests with Zipf popularity. They are made as they are read, so that they take little memory."""

    def __init__(self, requests: int, *, shuffled: bool = False, repeats: int = 1) -> None:
        self._batches = lambda: (batch for _ in range(repeats) for batch in generate(requests, shuffled))


def generate(requests: int, shuffled: bool) -> Iterator[RequestBatch]:
    rng = np.random.default_rng(0)
    site_ids = [f"site{site}" for site in range(SITES)]
    names = np.array([f"/media/{obj}.mp4" for obj in rng.permutation(OBJECTS)], object)
    sizes = np.ceil(rng.exponential(MEAN_SIZE, OBJECTS))
    for start in range(0, requests, BATCH_ROWS):
        rows = min(BATCH_ROWS, requests - start)
        # This inverts the distribution function of a continuous power law on [1, OBJECTS + 1).
        rank = (1 + rng.random(rows) * ((OBJECTS + 1) ** (1 - ZIPF) - 1)) ** (1 / (1 - ZIPF))
        obj = rank.astype(np.int64) - 1
        used = np.bincount(obj, minlength=OBJECTS) > 0
        passed = rng.random(rows) if shuffled else np.arange(start, start + rows) / requests
        yield RequestBatch(
            time=START + np.floor(passed * DAYS * DAY),
            site_ids=site_ids,
            site=rng.integers(SITES, size=rows, dtype=np.uint32),
            object_ids=names[used].tolist(),
            obj=(used.cumsum() - 1).astype(np.uint32)[obj],
            size=sizes[obj],
            requests=None,
        )


def generated_rules() -> Rules:
    costs = network(SITES, objects=1)
    return {
        "caches": [{"id": f"site{at}", "capacity": CACHE_SHARE * OBJECTS * MEAN_SIZE} for at in range(SITES)],
        "clients": [{"id": f"site{at}", "origin_cost": cost} for at, cost in enumerate(costs.origin_cost)],
        "access_cost": costs.access_cost.tolist(),
    }


def folder_rules(folder: Path) -> Rules:
    sites, latency = (
        list(csv.DictReader((folder / name).read_text().splitlines()))
        for name in ("sites.csv", "latency.csv")
    )
    return {
        "caches": [{"id": site["id"], "capacity": float(site["capacity"])} for site in sites],
        "clients": [{"id": site["id"], "origin_cost": float(site["origin_cost"])} for site in sites],
        "access_cost": {
            row["site"]: {site["id"]: float(row[site["id"]]) for site in sites} for row in latency
        },
    }


class LibCacheSim:
    """One libCacheSim cache for each site, run by its C loop over a binary file of that site's requests."""

    def __init__(self, topology: Topology, pairs: np.ndarray, folder: Path) -> None:
        self._sites = []
        obj, site = topology.pair_object[pairs], topology.pair_site[pairs]
        for number, cache in enumerate(topology.local_cache):
            objects, path = obj[site == number], folder / f"{number}.bin"
            records = np.zeros(len(objects), RECORD)
            records["object"] = objects + 1
            records["size"] = topology.size[objects]
            records.tofile(path)
            self._sites.append((path, len(objects), int(topology.capacity[cache]), len(np.unique(objects))))

    def play(self, policy: str, spare_bits: int = 0) -> tuple[float, float]:
        """Return the miss ratio, and the seconds in the C loop. Making the caches and the readers is free."""
        import libcachesim  # The other tables do not need it, and it would add to their memory.

        misses = seconds = 0.0
        for path, requests, capacity, objects in self._sites:
            # The default hash table has 2^24 slots, which is slower than one that suits the trace.
            cache = getattr(libcachesim, policy)(capacity, hashpower=objects.bit_length() + spare_bits)
            reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
            started = time.thread_time()
            miss_ratio, _ = cache.process_trace(reader)
            seconds += time.thread_time() - started
            misses += miss_ratio * requests
        return misses / sum(requests for _, requests, _, _ in self._sites), seconds


def seconds_of(work: Callable[..., object], *arguments: Any) -> float:
    started = time.thread_time()
    work(*arguments)
    return time.thread_time() - started


def simulate(topology: Topology, pairs: np.ndarray) -> None:
    """Make the caches and play all sites' requests in the order of time, with their costs."""
    LruCaches(topology).serve(WindowRequests(0, pairs, np.empty(0)), np.zeros(NUM_TOTALS))


def number_and_simulate(topology: Topology, obj: np.ndarray, site: np.ndarray) -> None:
    """Start from integer ids, as libCacheSim does."""
    numbering = PairNumbering()
    pairs = numbering.number(pair_keys(obj, site))
    pair_object, pair_site = split_keys(numbering.keys)
    simulate(topology._replace(pair_object=pair_object, pair_site=pair_site), pairs)


def speed_row(label: str, trace: Trace, rules: Rules) -> str:
    """Time both simulators on one thread, check that their LRUs agree, and return a row of the table."""
    batches = list(request_batches(trace))
    trace._batches = lambda: iter(batches)
    scenario = Scenario(Network(rules), *collect(batches, DAY, counts=False, requests=True))
    topology = scenario.topology
    pairs = np.concatenate([window.pair for window in scenario.requests.windows])
    ids = topology.pair_object[pairs], topology.pair_site[pairs]
    ours = replay(trace, rules, policies=["lru", "s3fifo"]).policies
    lru, s3fifo = (1 - ours[policy].local_requests / len(pairs) for policy in ("lru", "s3fifo"))
    with tempfile.TemporaryDirectory() as folder:
        rival = LibCacheSim(topology, pairs, Path(folder))
        assert abs(rival.play("LRU")[0] - lru) < 1e-9, "the two LRUs disagree"
        rival_s3fifo, _ = rival.play("S3FIFO")
        runs = [
            (
                rival.play("LRU", spare_bits)[1],
                seconds_of(simulate, topology, pairs),
                seconds_of(number_and_simulate, topology, *ids),
                seconds_of(partial(replay, trace, rules, policies=["lru"])),
            )
            for spare_bits in range(RUNS)
        ]
    theirs, *rates = len(pairs) / np.min(runs, axis=0) / 1e6
    speeds = " | ".join(f"{rate:.1f} M/s, {rate / theirs:.1f}×" for rate in rates)
    return f"| {label} | {len(pairs):,} | {theirs:.1f} M/s | {speeds} | {s3fifo:.3%} | {rival_s3fifo:.3%} |"


def replay_at_scale(requests: int, shuffled: bool) -> str:
    trace, policies = GeneratedTrace(requests, shuffled=shuffled), ["lru", "shared-lru", "s3fifo"]
    figures = replay(trace, generated_rules(), policies=policies).policies
    assert all(policy.requests == requests for policy in figures.values())
    return f"{requests:,} | {'shuffled' if shuffled else 'by time'}"


def count_repeated(repeats: int) -> str:
    """Count the same rows several times over, so that the pairs and the windows stay as they are."""
    trace = GeneratedTrace(2 * BATCH_ROWS, shuffled=True, repeats=repeats)
    windows = collect(request_batches(trace), DAY, counts=True, requests=False)[0].windows
    requests = sum(window.requests.sum() for window in windows)
    return f"{requests:,.0f} | {sum(len(window.obj) for window in windows):,}"


def measure(work: Callable[..., str], *arguments: Any) -> str:
    """Return a row with what the work returns, its seconds, and this process's peak memory."""
    started = time.perf_counter()
    cells = work(*arguments)
    seconds = time.perf_counter() - started
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return f"| {cells} | {seconds:.0f} s | {int(peak) * 1024 / 1e6:,.0f} MB |"


def measure_in_subprocess(work: Callable[..., str], *arguments: Any) -> str:
    """Run `measure` in a new process, so that the peak memory is that of this work alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(measure, work, *arguments).result()


def print_header(*names: str) -> None:
    print(f"| {' | '.join(names)} |\n{'|---' * len(names)}|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=["speed", "scale", "counting"])
    parser.add_argument("folders", type=Path, nargs="*", metavar="FOLDER")
    parser.add_argument("--requests", type=int, help="10 million for speed and 100 million for scale")
    options = parser.parse_args()
    if options.table == "speed":
        speeds = (
            "libCacheSim's LRU",
            "Simulation alone",
            "With numbering the pairs",
            "All of `replay` but reading",
        )
        print_header("Trace", "Requests", *speeds, "S3-FIFO's misses", "libCacheSim's")
        for folder in options.folders:
            print(speed_row(folder.name, Trace(folder / "requests.csv.gz"), folder_rules(folder)), flush=True)
        if not options.folders:
            print(speed_row("generated", GeneratedTrace(options.requests or 10**7), generated_rules()))
    elif options.table == "scale":
        print_header("Requests", "Rows", "Time, with generating", "Peak memory")
        for shuffled in (False, True):
            print(measure_in_subprocess(replay_at_scale, options.requests or 10**8, shuffled), flush=True)
    else:
        print_header("Requests", "Pairs, over all windows", "Time, with generating", "Peak memory")
        for repeats in (5, 20):
            print(measure_in_subprocess(count_repeated, repeats), flush=True)


if __name__ == "__main__":
    main()
