"""How long a large JSON request takes to get its 202, against a baseline in the same run."""

import argparse
import json
import statistics
import time
from contextlib import ExitStack
from pathlib import Path

from polling import request_body, send, submit
from serving import serving

MEGABYTES = 60


def submit_seconds(port: int, body: bytes) -> float:
    started = time.monotonic()
    job = submit(port, body)
    seconds = time.monotonic() - started
    send(port, "DELETE", job)
    return seconds


def decode_seconds(body: bytes) -> float:
    started = time.monotonic()
    json.loads(body)
    return time.monotonic() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances", nargs="*", type=Path, help="JSON files; by default one is generated")
    parser.add_argument(
        "--against", metavar="PROGRAM", help="another `cacheplace` command, in place of json.loads"
    )
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    bodies = {path.name: b'{"instance":%b}' % path.read_bytes() for path in arguments.instances}
    print("| Instance | Size | Until the 202 | Baseline | Baseline / ours |\n" + "|---" * 5 + "|")
    with ExitStack() as stack:
        port = stack.enter_context(serving(0)).port
        other = stack.enter_context(serving(0, program=arguments.against)) if arguments.against else None
        for name, body in (bodies or {"generated": request_body(MEGABYTES)}).items():
            runs = [
                (
                    submit_seconds(port, body),
                    submit_seconds(other.port, body) if other else decode_seconds(body),
                )
                for _ in range(arguments.runs)
            ]
            ours, baseline = map(statistics.median, zip(*runs, strict=True))
            times = f"{ours:.2f} s | {baseline:.2f} s | {baseline / ours:.1f}×"
            print(f"| {name} | {len(body) / 1e6:.0f} MB | {times} |", flush=True)


if __name__ == "__main__":
    main()
