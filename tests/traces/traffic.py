"""Seeded traffic whose true demand is known, and a small network to plan it for."""

import numpy as np

from cacheplace import Trace

DAY = 86_400
# A Monday, 00:00 UTC.
MONDAY = 1_767_571_200
SITES = ["ams", "fra", "nyc", "sfo"]


def network(capacity=20, **fields):
    """Two pairs of near sites, with a far origin."""
    return {
        "caches": [{"id": site, "capacity": capacity} for site in SITES],
        "access_cost": [[0, 5, 60, 70], [5, 0, 65, 75], [60, 65, 0, 10], [70, 75, 10, 0]],
        "origin_cost": 100,
    } | fields


def draw(rates_by_day, seed=0):
    """Return rows of (time, site, object), with Poisson counts from each day's rates (object × site)."""
    rng, rows = np.random.default_rng(seed), []
    for day, rates in rates_by_day.items():
        counts = rng.poisson(rates)
        obj, site = (np.repeat(index, counts[counts > 0]) for index in np.nonzero(counts))
        times = MONDAY + DAY * (day + rng.random(len(obj)))
        rows += [(time, SITES[j], f"o{o}") for time, j, o in zip(times.tolist(), site, obj, strict=True)]
    return sorted(rows)


def zipf(objects=200, top=150):
    """Return rates (object × site) that fall with the rank, and are the same at every site."""
    return np.outer(top / np.arange(1, objects + 1), np.ones(len(SITES)))


def steady(days, seed=0):
    return draw(dict.fromkeys(range(days), zipf()), seed)


def short_lived(days, seed=0):
    """Return rows in which each object gets all its requests within ten minutes."""
    rng = np.random.default_rng(seed)
    births = MONDAY + (days * DAY - 600) * rng.random(100 * days)
    return sorted(
        (birth + 600 * rng.random(), SITES[rng.integers(len(SITES))], f"o{obj}")
        for obj, birth in enumerate(births.tolist())
        for _ in range(20)
    )


def as_trace(rows):
    """Return rows of (time, site, object), or of those and a size, as a trace."""
    return Trace.from_columns(
        **dict(zip(("time", "site", "object", "size"), zip(*rows, strict=True), strict=False))
    )
