"""Show that a refactoring changed no result: record seeded solves on one commit, and check them on another.

    python benchmarks/seeded_solves.py record /tmp/before.json
    python benchmarks/seeded_solves.py check /tmp/before.json

The cases cover every method and every rule. Each stops at `max_iterations`, so it repeats exactly, and the
check exits with status 1 at any difference. Record and check on the same machine, since floating-point
results may differ between processors. Only the public API is used, so the script runs on older commits too.
"""

import argparse
import hashlib
import json
import random
import sys
import time
from pathlib import Path
from typing import Any

import cacheplace


def make_instance(
    seed: int,
    caches: int,
    objects: int,
    slots: int,
    features: str = "",
    clients: int | None = None,
    density: float = 0.6,
) -> dict[str, Any]:
    """Return a JSON instance in which a cache holds about `slots` objects.

    `features` has words that choose the sizes (large, fractional, whole) and the rules (no_origin, costs,
    budgets, current, pins, bans, min_copies). `density` is the share of the pairs that have demand. The
    numbers are arbitrary, but a change to one, or to the order of the draws, makes every recorded file
    useless.
    """
    # Of the generator's methods, only `random` is certain to give the same numbers in every Python version.
    draw = random.Random(seed).random
    rules = set(features.split())

    def whole(low: int, high: int) -> int:
        return low + int(draw() * (high - low + 1))

    def size() -> float:
        if "large" in rules:
            return whole(20, 90)
        if "fractional" in rules:
            return whole(30, 570) / 100
        return whole(1, 7) if "whole" in rules else 1

    def some(names: list[str], count: int) -> list[str]:
        return sorted({names[whole(0, len(names) - 1)] for _ in range(count)})

    sizes = {f"o{n}": size() for n in range(objects)}
    names = list(sizes)
    mean_capacity = slots * sum(sizes.values()) / objects
    sites = [
        {"id": f"c{n}", "capacity": int(mean_capacity * (0.7 + 0.6 * draw())) + 1} for n in range(caches)
    ]
    users = [f"u{n}" for n in range(clients or 2 * caches)]
    instance = {
        "caches": sites,
        "clients": [{"id": user} for user in users],
        "objects": [{"id": name, "size": sizes[name]} for name in names],
        # Costs that are not distances leave a gap between the bound and the best placement.
        "access_cost": [[whole(1, 12) if draw() < 0.35 else whole(40, 70) for _ in sites] for _ in users],
        "demand": {
            user: {
                name: 1 + int(60 * draw() * objects / (objects + 6 * rank))
                for rank, name in enumerate(names)
                if draw() < density
            }
            for user in users
        },
    }
    if "no_origin" not in rules:
        instance["origin_cost"] = 100
    for site in sites:
        if "costs" in rules:
            site |= {"storage_cost": whole(1, 40) / 4, "fill_cost": whole(1, 60) / 4}
        if "budgets" in rules:
            site["fill_budget"] = int(site["capacity"] * (0.3 + 0.3 * draw())) + 1
    ids = [site["id"] for site in sites]
    if "costs" in rules:
        instance["placement_cost"] = {c: {o: whole(1, 300) for o in some(names, objects // 4)} for c in ids}
    if rules & {"budgets", "current"}:
        instance["current"] = {cache: some(names, slots) for cache in ids}
    if "pins" in rules:
        instance["pinned"] = {cache: some(names[1::2], 1 + slots // 10) for cache in ids[::2]}
    if "bans" in rules:
        instance["forbidden"] = {cache: some(names[::2], objects // 8) for cache in ids[1:]}
    if "min_copies" in rules:
        for entry in instance["objects"][3::17]:
            entry["min_copies"] = whole(1, 2)
    return instance


def options(method: str, iterations: int, seed: int, **more: Any) -> dict[str, Any]:
    """Return options with which only the count of iterations, or optimality, stops a solve."""
    fixed = {"target_gap": 0, "time_limit": 3600}
    return {"method": method, "max_iterations": iterations, "seed": seed} | fixed | more


START = {f"c{n}": [f"o{(7 * n + 3 * k) % 120}" for k in range(14)] for n in range(10)}
EVERY_RULE = "whole pins bans min_copies budgets costs"
# Each case has the arguments of `make_instance`, and the options of the solve.
CASES = {
    "auto, unit sizes": ((1, 14, 200, 30), options("auto", 4, 1)),
    "auto, every rule": ((2, 12, 240, 35, EVERY_RULE), options("auto", 4, 2)),
    "auto, few large objects": ((3, 12, 50, 4, "large"), options("auto", 3, 3)),
    "auto, no origin": ((4, 12, 150, 32, "whole no_origin"), options("auto", 3, 4)),
    "auction, whole sizes": ((5, 12, 300, 30, "whole"), options("auction", 5, 5)),
    "auction, fractional sizes": ((6, 12, 200, 20, "fractional costs current"), options("auction", 5, 6)),
    "auction, pins bans min_copies": ((7, 14, 200, 25, "pins bans min_copies"), options("auction", 5, 7)),
    "auction, fill budgets": ((8, 12, 200, 25, "whole budgets"), options("auction", 5, 8)),
    "auction, start": ((9, 10, 120, 12, "whole"), options("auction", 4, 9, start=START)),
    "auction, few large objects": ((10, 10, 30, 3, "large"), options("auction", 6, 10)),
    "glauber, annealed": ((11, 12, 80, 8), options("glauber", 4, 11)),
    "glauber, annealed, every rule": ((12, 10, 100, 14, EVERY_RULE), options("glauber", 4, 12)),
    "glauber, no origin": ((13, 10, 40, 10, "fractional no_origin"), options("glauber", 3, 13)),
    "glauber, fixed beta": ((14, 10, 60, 6), options("glauber", 5, 14, glauber={"beta": 0.01})),
    "exact, unit sizes": ((15, 10, 16, 3), options("exact", 8, 15)),
    "exact, every rule": ((16, 5, 30, 7, EVERY_RULE), options("exact", 8, 16)),
    "shards, unit sizes": ((17, 8, 4000, 500, "", 12, 0.5), options("auction", 3, 17, workers=2)),
    "shards, whole sizes": ((18, 8, 4000, 300, "whole", 12, 0.5), options("auto", 3, 18, workers=2)),
    "shards, fractional, every rule": (
        (19, 6, 6000, 600, EVERY_RULE + " fractional", 10, 0.4),
        options("auction", 3, 19, workers=3),
    ),
    "chains, annealed": ((20, 10, 60, 6, "whole"), options("glauber", 3, 20, workers=3)),
    "chains, fixed beta": ((21, 8, 40, 5), options("glauber", 4, 21, workers=2, glauber={"beta": 0.02})),
}


def digest(document: object) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()


def outcome(name: str, threads: int) -> dict[str, Any]:
    """Solve one case, and return the figures to compare. The placement and the prices are hashed."""
    arguments, settings = CASES[name]
    result = cacheplace.solve(make_instance(*arguments), settings, threads=threads)
    return {
        "placement": digest(result.placement),
        "phi": result.phi,
        "lower_bound": result.lower_bound,
        "social_welfare": result.certificate.social_welfare,
        "revenue": result.certificate.revenue,
        "prices": digest(result.prices),
        "method": result.method,
        "stopped_by": result.stopped_by,
        "glauber_steps": result.glauber and result.glauber.steps,
    }


def record(names: list[str], file: Path, threads: int) -> None:
    """Solve these cases, and replace the file with their outcomes."""
    outcomes = {}
    for name in names:
        started = time.monotonic()
        found = outcomes[name] = outcome(name, threads)
        gap = 1 - found["lower_bound"] / found["phi"]
        print_case(name, started, f"{found['method']}, {found['stopped_by']}, gap {gap:.1e}")
    file.write_text(json.dumps(outcomes, indent=1) + "\n")


def check(names: list[str], file: Path, threads: int) -> bool:
    """Solve these cases, and return whether every outcome is exactly the one in the file."""
    recorded = json.loads(file.read_text())
    all_same = True
    for name in names:
        started = time.monotonic()
        expected = recorded.get(name, {})
        changes = [
            f"{key} {expected.get(key)} -> {value}"
            for key, value in outcome(name, threads).items()
            if expected.get(key) != value
        ]
        print_case(name, started, "DIFFERENT: " + "; ".join(changes) if changes else "same")
        all_same = all_same and not changes
    return all_same


def print_case(name: str, started: float, verdict: str) -> None:
    print(f"{name:32}{time.monotonic() - started:5.1f} s  {verdict}", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=["record", "check"])
    parser.add_argument("file", type=Path, help="the JSON file of outcomes")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--only", default="", metavar="WORD", help="only the cases with this in their name")
    arguments = parser.parse_args()
    names = [name for name in CASES if arguments.only in name]
    if not names:
        parser.error("no case has such a name")
    print("cacheplace from", Path(cacheplace.__file__).parent)
    if arguments.action == "record":
        record(names, arguments.file, arguments.threads)
        return 0
    return 0 if check(names, arguments.file, arguments.threads) else 1


if __name__ == "__main__":
    sys.exit(main())
