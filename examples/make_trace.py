"""Write a made-up download service into a folder: six caches, their latencies, and ten days of requests.

    python examples/make_trace.py FOLDER [--news]

Costs are round trips in milliseconds, sizes are bytes, and times are Unix seconds. All traffic is synthetic.
"""

import argparse
import csv
import gzip
import math
import random
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from itertools import accumulate
from pathlib import Path

SEED = 1
START = int(datetime(2025, 3, 3, tzinfo=UTC).timestamp())
HOURS = 10 * 24
REQUESTS_PER_HOUR = 100  # This is one city's mean.
CAPACITY = "400 MB"
# An object's popularity halves in this many hours, and this many objects are published in an hour.
CATALOGUE = (60 * 24, 0.5)
NEWS = (1, 40)
# An object is dropped after this many half-lives, when under 1% of its popularity is left.
HALF_LIVES_KEPT = 7
# Each city has a place on a map whose unit is a millisecond, and its round trip to the origin.
CITIES = {
    "london": ((0, 12), 85),
    "paris": ((4, 6), 90),
    "frankfurt": ((13, 8), 95),
    "madrid": ((-6, -14), 105),
    "milan": ((14, -3), 105),
    "stockholm": ((24, 26), 115),
}


def requests(half_life: float, published_per_hour: float) -> Iterator[tuple[int, str, str, int]]:
    """Yield the requests in the order of their times."""
    draw = random.Random(SEED)
    lifetime = HALF_LIVES_KEPT * half_life
    count = int((lifetime + HOURS) * published_per_hour)
    published = [number / published_per_hour - lifetime for number in range(count)]
    appeal = [draw.lognormvariate(0, 1.3) for _ in published]
    sizes = [int(draw.lognormvariate(math.log(2e6), 0.7)) for _ in published]
    for hour in range(HOURS):
        live = [number for number in range(count) if 0 <= hour - published[number] < lifetime]
        weights = accumulate(
            appeal[number] * 0.5 ** ((hour - published[number]) / half_life) for number in live
        )
        # Traffic peaks at 18:00.
        total = int(len(CITIES) * REQUESTS_PER_HOUR * (1 + 0.6 * math.cos((hour - 18) / 24 * math.tau)))
        chosen = draw.choices(live, cum_weights=list(weights), k=total)
        for second, number in zip(sorted(draw.choices(range(3600), k=total)), chosen, strict=True):
            yield START + 3600 * hour + second, draw.choice(list(CITIES)), f"/files/{number}", sizes[number]


def write(path: Path, header: list[str], rows: Iterable[Iterable[object]]) -> None:
    with (gzip.open if path.suffix == ".gz" else open)(path, "wt", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--news", action="store_true", help="objects fade within hours, and not over months")
    arguments = parser.parse_args()
    folder = arguments.folder
    folder.mkdir(parents=True, exist_ok=True)
    places = {city: place for city, (place, _) in CITIES.items()}
    sites = ([city, CAPACITY, origin] for city, (_, origin) in CITIES.items())
    latencies = (
        [city, *(round(math.dist(here, there)) for there in places.values())] for city, here in places.items()
    )
    write(folder / "sites.csv", ["site", "capacity", "origin_cost"], sites)
    write(folder / "latency.csv", ["site", *CITIES], latencies)
    write(
        folder / "requests.csv.gz",
        ["time", "site", "object", "size"],
        requests(*(NEWS if arguments.news else CATALOGUE)),
    )
    print(f"Wrote sites.csv, latency.csv and requests.csv.gz in {folder}")


if __name__ == "__main__":
    main()
