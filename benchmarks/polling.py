"""How long a poll takes while large instances are submitted and other polls wait."""

import json
import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from http.client import HTTPConnection

import numpy as np
from serving import HOST, serving

WAITING = 200
POLL_EVERY_SECONDS = 0.02
MIN_SECONDS = 8
SITES = 100
BYTES_PER_PAIR = 18
TARGET_MS = 200


def request_body(megabytes: float) -> bytes:
    """Return a request of at least this size, in which each site asks for a tenth of the objects."""
    rng = np.random.default_rng(0)
    asked = math.ceil(megabytes * 1e6 / BYTES_PER_PAIR / SITES)
    sites = [f"site-{at}" for at in range(SITES)]

    def demand() -> dict[str, int]:
        return {
            f"video-{obj:06}": 1 + obj % 9 for obj in rng.choice(10 * asked, asked, replace=False).tolist()
        }

    instance = {
        "caches": [{"id": site, "capacity": asked} for site in sites],
        "access_cost": {},
        "origin_cost": 100,
        "demand": {site: demand() for site in sites},
    }
    return json.dumps({"instance": instance}).encode()


def send(port: int, method: str, path: str, body: bytes | None = None) -> bytes:
    with closing(HTTPConnection(HOST, port)) as connection:
        connection.request(method, path, body)
        response = connection.getresponse()
        answer = response.read()
    if response.status >= 300:
        sys.exit(f"{method} {path}: {answer.decode()}")
    return answer


def submit(port: int, body: bytes) -> str:
    return f"/jobs/{json.loads(send(port, 'POST', '/solve', body))['id']}"


def timed(action: Callable[[], object]) -> list[float]:
    """Run the action several times, and return the seconds that each run took."""
    seconds: list[float] = []
    while sum(seconds) < MIN_SECONDS:
        started = time.monotonic()
        action()
        seconds.append(time.monotonic() - started)
    return seconds


def poll_during(port: int, job: str, action: Callable[[], object]) -> tuple[list[float], list[float]]:
    """Return the milliseconds of each poll, and the seconds of each run of the action.

    A poll is timed from when it was due, so that a stall counts against every poll that it holds up.
    """
    polls = []
    with ThreadPoolExecutor(1) as pool:
        load = pool.submit(timed, action)
        due = time.monotonic()
        while not load.done():
            time.sleep(max(due - time.monotonic(), 0))
            send(port, "GET", job)
            polls.append(1000 * (time.monotonic() - due))
            due += POLL_EVERY_SECONDS
        return polls, load.result()


def main() -> int:
    tiny, bodies = request_body(0.001), [request_body(megabytes) for megabytes in (50, 3, 0.1)]
    print(
        "| Load | Polls | Median | p99 | p99 against idle | Slowest | One submit and delete |\n"
        + "|---" * 7
        + "|"
    )
    # With no worker, jobs stay queued and polls go on waiting.
    with serving(workers=0) as (port, _, _), ExitStack() as waiting:
        job = submit(port, tiny)
        idle, _ = poll_during(port, job, partial(time.sleep, 1))

        def report(load: str, polls: list[float], each: str) -> float:
            median, p99, slowest = np.percentile(polls, [50, 99, 100])
            figures = (
                f"{median:.1f} ms | {p99:.0f} ms | {p99 / np.percentile(idle, 99):.1f}× | {slowest:.0f} ms"
            )
            print(f"| {load} | {len(polls)} | {figures} | {each} |", flush=True)
            return float(p99)

        worst = report("Idle", idle, "")
        for _ in range(WAITING):
            connection = waiting.enter_context(closing(HTTPConnection(HOST, port)))
            connection.request("GET", f"{submit(port, tiny)}?wait=600")
        for body in bodies:
            polls, submits = poll_during(
                port, job, lambda body=body: send(port, "DELETE", submit(port, body))
            )
            if f"cacheplace_waiting_requests {WAITING}.0".encode() not in send(port, "GET", "/metrics"):
                sys.exit("the other polls were not all waiting")
            load = f"{WAITING} waiting, and bodies of {len(body) / 1e6:.2g} MB"
            worst = max(worst, report(load, polls, f"{np.median(submits):.2g} s"))
    return int(worst >= TARGET_MS)


if __name__ == "__main__":
    sys.exit(main())
