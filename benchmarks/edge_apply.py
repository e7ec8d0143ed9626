"""Time `edge apply` on many small objects, beside a parallel download by curl. See docs/benchmarks.md."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from loopback_cdn import Cache, free_addresses

SIZE, CONNECTIONS = 2000, "8"
ORIGIN = """pid nginx.pid; error_log error.log; events {{}}
http {{ access_log off; keepalive_requests 1000000; server {{ listen {address}; return 200 "{body}"; }} }}"""


def seconds_of(*command: object) -> float:
    started = time.perf_counter()
    subprocess.run([*map(str, command)], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=100_000)
    count = parser.parse_args().objects
    with tempfile.TemporaryDirectory() as name:
        folder, (address, listen, peer) = Path(name), free_addresses(3)
        origin, cache = Cache("origin", folder, address), Cache("edge", folder, listen)
        ids = [f"/v/{number}" for number in range(count)]
        documents = {
            "edges": {"origin": f"http://{address}", "caches": {"edge": {"listen": listen, "peer": peer}}},
            "plan": {"edge": ids},
            "instance": {
                "caches": [{"id": "edge", "capacity": count * SIZE}],
                "objects": [{"id": each, "size": SIZE} for each in ids],
                "access_cost": [[0]],
                "origin_cost": 100,
                "demand": [[*range(1, count + 1)]],
            },
        }
        for stem, document in documents.items():
            (folder / f"{stem}.json").write_text(json.dumps(document))
        origin.root.mkdir()
        (origin.root / "nginx.conf").write_text(ORIGIN.format(address=address, body="x" * SIZE))
        edge = [sys.executable, "-m", "cacheplace_app.cli", "edge"]
        seconds_of(*edge, "init", *cache.flags)
        origin.start()
        cache.start()
        try:
            curl = [
                "curl",
                "--no-progress-meter",
                "--noproxy",
                "*",
                "--parallel",
                "--parallel-max",
                CONNECTIONS,
                "--create-dirs",
            ]
            plain = seconds_of(*curl, f"http://{address}/v/[0-{count - 1}]", "-o", folder / "plain" / "#1")
            apply = [*edge, "apply", folder / "instance.json", folder / "plan.json", *cache.flags]
            first, second = seconds_of(*apply), seconds_of(*apply)
        finally:
            origin.stop()
            cache.stop()
        assert sum(1 for _ in (cache.root / "copies" / "_" / "v").iterdir()) == count
    print(
        f"curl {plain:.1f} s; apply {first:.1f} s, {plain / first:.2f} of curl's rate; again {second:.1f} s"
    )


if __name__ == "__main__":
    main()
