"""Time the recording and the verifying of proofs, beside a solve with none. See docs/benchmarks.md."""

import argparse
import json
import time
from pathlib import Path

from networks import network
from speedup import percent, print_header

import cacheplace
from cacheplace import ArrayInstance, Instance

OPTIONS = {"target_gap": 0.001, "time_limit": 120}


def measure(name: str, instance: ArrayInstance | Instance, json_bytes: int) -> None:
    times = [time.perf_counter()]
    cacheplace.solve(instance, OPTIONS)
    times.append(time.perf_counter())
    plan = cacheplace.solve(instance, OPTIONS | {"proof": True})
    times.append(time.perf_counter())
    verified = cacheplace.verify(instance, plan, plan.proof())
    assert verified.gap is not None
    assert not verified.faults
    plain, recorded, verifying = times[1] - times[0], times[2] - times[1], time.perf_counter() - times[2]
    cells = [name, percent(verified.gap), f"{plain:.2f} s", f"{recorded / plain:.2f} ×"]
    cells += [f"{verifying / recorded:.1f} ×", f"{len(plan.proof()) / 1e6:.1f} MB"]
    print("|", " | ".join([*cells, f"{len(plan.proof()) / json_bytes:.1f} ×"]), "|", flush=True)


def demand_as_json(instance: ArrayInstance) -> int:
    """Return about the bytes of the instance as JSON, where a pair is written as in `"o123": 4, `."""
    pairs = zip(instance.demand_object.tolist(), instance.demand.tolist(), strict=True)
    return sum(len(f'"o{obj}": {rate:g}, ') for obj, rate in pairs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="JSON instances, in place of the generated ones")
    files = parser.parse_args().files
    cacheplace.solve(network(10, 100))  # This loads the kernels.
    print_header(("Instance", "Verified gap", "Solve", "Recording", "Verifying", "Proof", "Against the JSON"))
    for file in files:
        measure(file.name, Instance.model_validate(json.loads(file.read_bytes())), file.stat().st_size)
    for caches, objects, sized in (
        [] if files else [(100, 10_000, False), (100, 10_000, True), (300, 100_000, False)]
    ):
        instance = network(caches, objects, sized=sized)
        measure(f"{caches} × {objects:,}{', sized' * sized}", instance, demand_as_json(instance))


if __name__ == "__main__":
    main()
