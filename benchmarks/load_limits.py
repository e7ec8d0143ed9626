"""Time solves with load limits, beside the same instances without. See docs/benchmarks.md."""

import argparse
import time
from dataclasses import replace

import numpy as np
from networks import network
from speedup import percent, print_header

import cacheplace
from cacheplace import ArrayInstance

# Each case is the caches, the objects, whether they are sized, the headroom, and the target gap.
CASES = [(100, 10_000, True, 1.5, 0.002), (100, 10_000, True, 1.1, 0.005), (300, 100_000, False, 1.5, 0.005)]
TIME_LIMIT = 120
# One site in so many may get at most this share of its traffic from other caches.
THIN_LINK_PERIOD, THIN_LINK_SHARE = 10, 0.25


def with_limits(instance: ArrayInstance, headroom: float) -> ArrayInstance:
    """Return the instance, in which each cache may send this multiple of an even share of the traffic."""
    sites = len(instance.capacity)
    traffic = np.bincount(
        instance.demand_client, instance.demand * instance.size[instance.demand_object], sites
    )
    thin = range(0, sites, THIN_LINK_PERIOD)
    routes = [
        (link, site, cache) for link, site in enumerate(thin) for cache in range(sites) if cache != site
    ]
    links = {"link_max_load": THIN_LINK_SHARE * traffic[thin], "link_routes": np.array(routes)}
    return replace(instance, max_load=headroom * traffic.mean(), **links)


def timed(instance: ArrayInstance, target_gap: float) -> tuple[float, float]:
    started = time.perf_counter()
    gap = cacheplace.solve(instance, {"target_gap": target_gap, "time_limit": TIME_LIMIT}).gap
    return time.perf_counter() - started, gap


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    timed(with_limits(network(10, 100), 1), 0.1)  # This loads the kernels and SciPy.
    print_header(("Instance", "Headroom", "Target", "Gap", "Seconds", "Without limits", "Ratio"))
    for caches, objects, sized, headroom, target in CASES:
        instance = network(caches, objects, sized=sized, seed=seed)
        (unlimited, _), (seconds, gap) = (
            timed(instance, target),
            timed(with_limits(instance, headroom), target),
        )
        name = f"{caches} × {objects:,}{', sized' * sized}"
        cells = [name, str(headroom), percent(target), percent(gap), f"{seconds:.1f}", f"{unlimited:.2f}"]
        print("|", " | ".join([*cells, f"{seconds / unlimited:.1f}"]), "|", flush=True)


if __name__ == "__main__":
    main()
