"""Solve an instance, and print its progress as JSON. It uses only the public API, so any release runs it.

python timed_solve.py FILE OPTIONS THREADS
"""

import json
import sys
import time
from pathlib import Path

import cacheplace

WARM_UP = {"caches": [{"id": "a", "capacity": 1}], "access_cost": [[0]], "demand": {"a": {"x": 1}}}


def main() -> None:
    file, options, threads = Path(sys.argv[1]), json.loads(sys.argv[2]), int(sys.argv[3])
    is_json = file.suffix == ".json"
    instance = json.loads(file.read_bytes()) if is_json else cacheplace.ArrayInstance.load(file)
    cacheplace.solve(WARM_UP, {"method": "auction"})
    history, started = [], time.monotonic()

    def record(progress: cacheplace.Progress | cacheplace.Result) -> None:
        history.append((time.monotonic() - started, progress.phi, progress.gap))

    record(cacheplace.solve(instance, options, on_progress=record, threads=threads))
    print(json.dumps(history))


if __name__ == "__main__":
    main()
