"""Synthetic CDNs for the benchmarks."""

import numpy as np
from numpy.typing import NDArray

from cacheplace import ArrayInstance

CONTINENTS = 5
REQUESTS_PER_OBJECT = 120
ZIPF = 0.85
ORIGIN_PENALTY = 120
MEDIAN_BYTES = 50_000
# Light in fibre goes there and back at 100 km per millisecond, and the Earth's radius is about 6,400 km.
MILLISECONDS_PER_RADIAN = 64
# A site lies about this many radians from the centre of its continent.
CONTINENT_RADIUS = 0.15


def network(
    sites: int,
    objects: int,
    *,
    space: float = 2,
    sized: bool = False,
    size_spread: float = 0,
    by_bytes: bool = False,
    seed: int = 0,
) -> ArrayInstance:
    """Return sites in clusters on a globe, with routes that take detours and a long tail of regional demand.

    All the caches together hold `space` times the catalogue. Sizes are 1, or `sized` from 1 to a few hundred,
    or lognormal with σ = `size_spread`. With `by_bytes`, each request counts as often as its object is large.
    The parameters of the distributions were chosen by hand.
    """
    rng = np.random.default_rng(seed)
    continent = np.arange(sites) % CONTINENTS
    places = rng.normal(size=(CONTINENTS, 3))
    places = places[continent] / np.linalg.norm(places, axis=1)[continent, None]
    places += rng.normal(0, CONTINENT_RADIUS, (sites, 3))
    places /= np.linalg.norm(places, axis=1, keepdims=True)
    distance = MILLISECONDS_PER_RADIAN * np.arccos(np.clip(places @ places.T, -1, 1))
    latency = (distance + 1) * (1 + rng.exponential(0.5, (sites, sites))) * (1 - np.eye(sites))

    traffic = rng.gamma(2, size=sites)
    hits = rng.permutation(np.arange(1.0, objects + 1) ** -ZIPF)
    appeal = REQUESTS_PER_OBJECT * objects * hits / hits.sum() * rng.gamma(0.8, 1.25, (CONTINENTS, objects))
    sizes = np.ceil(rng.weibull(0.9, objects) * 40) if sized else np.ones(objects)
    if size_spread:
        sizes = np.ceil(rng.lognormal(np.log(MEDIAN_BYTES), size_spread, objects))
    capacities = np.ceil(space * sizes.sum() * rng.dirichlet(np.full(sites, 6)))

    def demand(site: int) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
        requests = rng.poisson(appeal[continent[site]] * traffic[site] / traffic.sum())
        return requests.nonzero()[0].astype(np.uint32), requests[requests > 0].astype(np.uint32)

    requested, requests = zip(*map(demand, range(sites)), strict=True)
    objects_asked, counts = np.concatenate(requested), np.concatenate(requests)
    return ArrayInstance(
        capacity=capacities,
        access_cost=latency.round(2),
        origin_cost=ORIGIN_PENALTY + distance[0],
        size=sizes,
        demand_client=np.repeat(np.arange(sites, dtype=np.uint16), list(map(len, requested))),
        demand_object=objects_asked,
        demand=counts * sizes[objects_asked] if by_bytes else counts,
    )
