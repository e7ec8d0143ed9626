"""Play some days of requests at four real caches, with a plan from their logs each night, and with plain LRU.

All traffic is synthetic. A day takes seconds here, so the logs' times are stretched to whole days, and nginx
is told to trim its LRU every so many requests.
"""

import json
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from itertools import accumulate
from pathlib import Path

from loopback_cdn import Cache, body_of, running

CITIES = {"ams": 0, "fra": 8, "par": 17, "mad": 40}  # Each has its place on a line, in milliseconds.
ORIGIN_COST, CAPACITY, REACTIVE_SHARE = 100, 12_000_000, "0.2"
OBJECTS, DAYS, REQUESTS_PER_DAY = 2000, 5, 5000
FIRST_DAY, DAY = 1_740_960_000, 86_400
REQUESTS_BETWEEN_TRIMS, TRIM_SECONDS = 100, 0.12
SOURCES = ("local", "sibling", "origin")

Command = Callable[..., str]
Day = list[tuple[str, str]]


def cacheplace(*arguments: object) -> str:
    """Run a command, and return what it prints."""
    command = [sys.executable, "-m", "cacheplace_app.cli", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def make_traffic(days: int, requests: int) -> tuple[dict[str, int], list[Day]]:
    """Return the objects' sizes, and each day's requests. Popularity drifts from day to day."""
    draw = random.Random(1)
    sizes = {f"/v/{number}.mp4": draw.randint(20_000, 80_000) for number in range(OBJECTS)}
    weights, traffic = [(rank + 1) ** -0.9 for rank in range(OBJECTS)], []
    for _ in range(days):
        weights = [weight * draw.lognormvariate(0, 0.3) for weight in weights]
        names = draw.choices([*sizes], cum_weights=[*accumulate(weights)], k=requests)
        traffic.append([(draw.choice([*CITIES]), name) for name in names])
    return sizes, traffic


def play(day: Day, number: int, caches: dict[str, Cache], sizes: dict[str, int], log: Path) -> Counter[str]:
    """Make a day's requests, check every body, and write the caches' logs. Return who served how many."""
    for count, (city, name) in enumerate(day, 1):
        if caches[city].get(name)[:2] != (200, body_of(name, sizes[name])):
            sys.exit(f"{city} gave a wrong answer for {name}")
        if count % REQUESTS_BETWEEN_TRIMS == 0:
            for cache in caches.values():
                cache.evict_now()
            time.sleep(TRIM_SECONDS)
    asked = Counter(city for city, _ in day)
    lines = [line for city, cache in caches.items() for line in cache.take_log(asked[city])]
    lines.sort(key=lambda line: float(str(line["time"])))
    times = (FIRST_DAY + DAY * number + DAY * at // len(lines) for at in range(len(lines)))
    log.write_text(
        "".join(json.dumps(line | {"time": at}) + "\n" for line, at in zip(lines, times, strict=True))
    )
    return Counter(str(line["served_by"]) if line["served_by"] in SOURCES else "local" for line in lines)


def network_flags(folder: Path) -> list[object]:
    sites, costs = folder / "sites.csv", folder / "latency.csv"
    sites.write_text(
        "site,capacity,origin_cost\n" + "".join(f"{city},{CAPACITY},{ORIGIN_COST}\n" for city in CITIES)
    )
    pairs = ((here, there, abs(CITIES[here] - CITIES[there])) for here in CITIES for there in CITIES)
    costs.write_text("from,to,cost\n" + "".join(f"{here},{there},{cost}\n" for here, there, cost in pairs))
    return ["--sites", sites, "--access-cost", costs, "--reactive-share", REACTIVE_SHARE]


def plan_and_apply(folder: Path, logs: list[Path], caches: dict[str, Cache], run: Command) -> None:
    """Do a night's work: ask the caches what they hold, plan from their logs, and apply the plan."""
    current, instance, plan = (folder / f"{name}.json" for name in ("current", "instance", "plan"))
    holdings = {
        city: json.loads(run("edge", "holdings", *cache.flags))[city] for city, cache in caches.items()
    }
    current.write_text(json.dumps(holdings))
    run("plan", *logs, *network_flags(folder), "--current", current, "-o", plan, "--save-instance", instance)
    for cache in caches.values():
        run("edge", "apply", instance, plan, *cache.flags)


def compare(
    folder: Path, policy: str, days: int, requests: int, run: Command
) -> tuple[list[float], list[float]]:
    """Return the shares of the sources after the first day: those of nginx, and those of `replay`."""
    sizes, traffic = make_traffic(days, requests)
    logs, served = list[Path](), Counter[str]()
    with running(folder, [*CITIES], sizes, run, capacity=CAPACITY) as (origin, caches):
        for number, day in enumerate(traffic):
            if number and policy == "plan":
                plan_and_apply(folder, logs, caches, run)
            origin.requests.clear()
            logs.append(folder / f"day-{number}.log")
            today = play(day, number, caches, sizes, logs[-1])
            if origin.requests.total() != today["origin"]:
                sys.exit(
                    f"the origin counted {origin.requests.total()} requests, but the logs {today['origin']}"
                )
            served += today if number else Counter()
            print(
                f"{policy}, day {number + 1}: the origin served {today['origin']:,} of {len(day):,}",
                flush=True,
            )
    flags = network_flags(folder)[: None if policy == "plan" else -2]
    replay = json.loads(run("replay", *logs, *flags, "--policy", policy, "--skip", 1, "--json"))["policies"][
        policy
    ]
    local, at_origin = (replay[f"{source}_requests"] / replay["requests"] for source in ("local", "origin"))
    return [served[source] / served.total() for source in SOURCES], [local, 1 - local - at_origin, at_origin]


def main() -> None:
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        for policy in ("lru", "plan"):
            shares = compare(Path(folder, policy), policy, DAYS, REQUESTS_PER_DAY, cacheplace)
            rows[f"{policy}, on nginx"], rows[f"{policy}, by replay"] = shares
    print(
        f"\nEvery body was right. After the first day:\n{'':16}" + "".join(f"{name:>9}" for name in SOURCES)
    )
    for name, row in rows.items():
        print(f"{name:16}" + "".join(f"{share:9.1%}" for share in row))


if __name__ == "__main__":
    main()
