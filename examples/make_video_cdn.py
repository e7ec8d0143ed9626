"""Print video_cdn.json: one day of a made-up video service, with a cache in each of 36 cities.

    python examples/make_video_cdn.py > examples/video_cdn.json

Costs are round trips in milliseconds; sizes and capacities are megabytes. All traffic is synthetic.
"""

import json
import math
import random
from typing import Any, NamedTuple

SEED = 1
TITLES = 3000
REQUESTS_PER_AUDIENCE = 25_000
MEGABYTES_PER_AUDIENCE = 9_000
ORIGIN_PENALTY_MS = 60  # The origin reads from cold storage.
SIZES = {"clip": (20, 200), "episode": (300, 1200), "film": (1500, 4500)}


class City(NamedTuple):
    name: str
    latitude: float
    longitude: float
    language: str
    audience: int  # This is a relative figure, which scales both the traffic and the disks.


class Title(NamedTuple):
    name: str
    language: str
    megabytes: int
    popularity: float


CITIES = [
    City("amsterdam", 52.4, 4.9, "en", 3),
    City("ashburn", 39.0, -77.5, "en", 6),
    City("atlanta", 33.7, -84.4, "en", 4),
    City("auckland", -36.8, 174.8, "en", 1),
    City("bogota", 4.7, -74.1, "es", 3),
    City("buenos-aires", -34.6, -58.4, "es", 4),
    City("chennai", 13.1, 80.3, "hi", 3),
    City("chicago", 41.9, -87.6, "en", 5),
    City("dallas", 32.8, -96.8, "en", 4),
    City("delhi", 28.6, 77.2, "hi", 6),
    City("dubai", 25.2, 55.3, "en", 2),
    City("frankfurt", 50.1, 8.7, "de", 7),
    City("johannesburg", -26.2, 28.0, "en", 2),
    City("lagos", 6.5, 3.4, "en", 2),
    City("lisbon", 38.7, -9.1, "pt", 1),
    City("london", 51.5, -0.1, "en", 8),
    City("los-angeles", 34.1, -118.2, "en", 7),
    City("madrid", 40.4, -3.7, "es", 4),
    City("marseille", 43.3, 5.4, "fr", 2),
    City("mexico-city", 19.4, -99.1, "es", 5),
    City("miami", 25.8, -80.2, "es", 3),
    City("montreal", 45.5, -73.6, "fr", 2),
    City("mumbai", 19.1, 72.9, "hi", 6),
    City("nairobi", -1.3, 36.8, "en", 1),
    City("new-york", 40.7, -74.0, "en", 8),
    City("osaka", 34.7, 135.5, "ja", 4),
    City("paris", 48.9, 2.4, "fr", 6),
    City("rio-de-janeiro", -22.9, -43.2, "pt", 3),
    City("santiago", -33.4, -70.7, "es", 2),
    City("sao-paulo", -23.6, -46.6, "pt", 7),
    City("seattle", 47.6, -122.3, "en", 3),
    City("singapore", 1.4, 103.8, "en", 4),
    City("stockholm", 59.3, 18.1, "en", 2),
    City("sydney", -33.9, 151.2, "en", 3),
    City("tokyo", 35.7, 139.7, "ja", 8),
    City("vienna", 48.2, 16.4, "de", 2),
]
ORIGIN = next(city for city in CITIES if city.name == "ashburn")


def round_trip_ms(a: City, b: City) -> int:
    """Return the round trip between two cities.

    Light in fibre goes there and back at 100 km per millisecond, on a route 1.4 times the great circle.
    """
    lat_a, lat_b, apart = map(math.radians, (a.latitude, b.latitude, a.longitude - b.longitude))
    cosine = math.sin(lat_a) * math.sin(lat_b) + math.cos(lat_a) * math.cos(lat_b) * math.cos(apart)
    kilometres = 6371 * math.acos(min(cosine, 1))
    return round(2 + 1.4 * kilometres / 100)


def catalogue(rng: random.Random) -> list[Title]:
    """Return titles with Zipf popularity, in the languages of the audience."""
    titles = []
    for rank in range(1, TITLES + 1):
        kind = rng.choices(list(SIZES), weights=(4, 5, 1))[0]
        language = rng.choice(CITIES).language
        titles.append(Title(f"{language}/{kind}-{rank}", language, rng.randint(*SIZES[kind]), rank**-0.9))
    return titles


def requests(city: City, titles: list[Title], rng: random.Random) -> list[int]:
    """Return a city's requests for each title.

    A city watches its own language, some English and little else, with random variation of its own.
    """
    appeal = {"en": 0.2, city.language: 1.0}
    weights = [t.popularity * appeal.get(t.language, 0.005) * rng.lognormvariate(0, 0.7) for t in titles]
    scale = city.audience * REQUESTS_PER_AUDIENCE / sum(weights)
    return [int(weight * scale) for weight in weights]


def instance() -> dict[str, Any]:
    rng = random.Random(SEED)
    titles = catalogue(rng)
    return {
        "caches": [{"id": c.name, "capacity": c.audience * MEGABYTES_PER_AUDIENCE} for c in CITIES],
        "clients": [
            {"id": c.name, "origin_cost": round_trip_ms(c, ORIGIN) + ORIGIN_PENALTY_MS} for c in CITIES
        ],
        "objects": [{"id": title.name, "size": title.megabytes} for title in titles],
        "access_cost": [[round_trip_ms(client, cache) for cache in CITIES] for client in CITIES],
        "demand": [requests(city, titles, rng) for city in CITIES],
    }


def one_row_per_line(document: dict[str, Any]) -> str:
    """Return the document as compact JSON, with each item of its lists on a line of its own."""

    def rows(items: list[Any]) -> str:
        return ",\n".join(json.dumps(item, separators=(",", ":")) for item in items)

    return "{\n" + ",\n".join(f'"{name}": [\n{rows(items)}\n]' for name, items in document.items()) + "\n}"


if __name__ == "__main__":
    print(one_row_per_line(instance()))
