"""Print a table of docs/benchmarks.md: `count_logs` against a plain Python loop, on generated logs."""

import argparse
import gzip
import json
import multiprocessing
import re
import shutil
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from cacheplace import count_logs

SITES = [f"{city}{number}-C1" for city in ("FRA", "LAX", "NRT", "GRU", "SYD") for number in (50, 51)]
OBJECTS = 50_000
FILES = len(SITES)
RUNS = 3  # count_logs is timed this often, since its short runs vary more than the loop's long one.
AGENT = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0"
CLOUDFRONT_FIELDS = (
    "date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status cs(Referer) "
    "cs(User-Agent) cs-uri-query cs(Cookie) x-edge-result-type x-edge-request-id x-host-header cs-protocol "
    "cs-bytes time-taken x-forwarded-for ssl-protocol ssl-cipher x-edge-response-result-type "
    "cs-protocol-version fle-status fle-encrypted-fields c-port time-to-first-byte "
    "x-edge-detailed-result-type sc-content-type sc-content-len sc-range-start sc-range-end"
)
COMMON_LINE = re.compile(r'[^"]*"(\S+) (\S+) HTTP/[^"]*" (\d+) (\S+)')

Request = tuple[str, str, str, str, int] | None
"""The site, the URL, the method, the status and the size; None for a malformed line."""
Counts = tuple[dict[str, dict[str, float]], dict[str, int], int]
"""The demand, the sizes and the number of malformed lines."""


def nginx_line(_site: str, client: str, method: str, path: str, query: str, status: int, size: int) -> str:
    return (
        f'{client} - - [01/Mar/2026:10:00:01 +0000] "{method} {path}?{query} HTTP/1.1" {status} {size} '
        f'"https://www.example.com/" "{AGENT}"\n'
    )


def cloudfront_line(
    site: str, client: str, method: str, path: str, query: str, status: int, size: int
) -> str:
    return (
        f"2026-03-01\t10:00:01\t{site}\t48620\t{client}\t{method}\td1.cloudfront.example\t{path}\t{status}\t"
        f"https://www.example.com/\t{AGENT.replace(' ', '%20')}\t{query}\t-\tHit\t{'r' * 56}\t"
        "cdn.example.com\thttps\t230\t0.002\t-\tTLSv1.3\tTLS_AES_128_GCM_SHA256\tHit\tHTTP/2.0\t-\t-\t"
        f"51234\t0.002\tHit\tvideo/mp4\t{size}\t-\t-\n"
    )


def cloudflare_line(
    site: str, client: str, method: str, path: str, query: str, status: int, size: int
) -> str:
    return (
        f'{{"EdgeColoCode":"{site}","ClientIP":"{client}","ClientRequestHost":"cdn.example.com",'
        f'"ClientRequestMethod":"{method}","ClientRequestURI":"{path}?{query}","EdgeResponseStatus":{status},'
        f'"EdgeResponseBodyBytes":{size},"ClientRequestSource":"eyeball","CacheCacheStatus":"hit",'
        '"EdgeStartTimestamp":"2026-03-01T10:00:01Z","RayID":"8a1b2c3d4e5f6071"}\n'
    )


LINES = {"nginx": nginx_line, "cloudfront": cloudfront_line, "cloudflare": cloudflare_line}


def write_log(path: Path, kind: str, site: str, lines: int) -> None:
    """Write a log with Zipf popularity, a new token on every line, and one line in 10,000 cut short."""
    random = np.random.default_rng(SITES.index(site))
    popularity = 1 / np.arange(1, OBJECTS + 1) ** 0.9
    objects = random.choice(OBJECTS, lines, p=popularity / popularity.sum()).tolist()
    methods = random.choice(["GET", "POST"], lines, p=[0.98, 0.02]).tolist()
    statuses = random.choice([200, 304, 404], lines, p=[0.9, 0.07, 0.03]).tolist()
    with path.open("w") as file:
        if kind == "cloudfront":
            file.write(f"#Version: 1.0\n#Fields: {CLOUDFRONT_FIELDS}\n")
        for number, (item, method, status) in enumerate(zip(objects, methods, statuses, strict=True), 1):
            client, query = f"192.0.2.{number % 250}", f"token={number * 7919:x}"
            line = LINES[kind](site, client, method, f"/media/{item}/clip.mp4", query, status, 1000 + item)
            file.write(line if number % 10_000 else line[:60] + "\n")


def gzipped(path: Path) -> Path:
    packed = path.with_suffix(".gz")
    with path.open("rb") as source, gzip.open(packed, "wb", compresslevel=1) as target:
        shutil.copyfileobj(source, target)
    return packed


def nginx_requests(lines: Iterable[str], site: str) -> Iterator[Request]:
    for line in lines:
        if match := COMMON_LINE.match(line):
            method, url, status, size = match.groups()
            yield site, url, method, status, 0 if size == "-" else int(size)
        else:
            yield None


def cloudfront_requests(lines: Iterable[str], _site: str) -> Iterator[Request]:
    wanted = ("x-edge-location", "x-host-header", "cs-uri-stem", "cs-method", "sc-status", "sc-content-len")
    for line in lines:
        if line[0] == "#":
            if line.startswith("#Fields:"):
                fields = line.split()[1:]
                site, host, stem, method, status, size = map(fields.index, wanted)
        elif len(cells := line.split("\t")) == len(fields):
            sent = 0 if cells[size] == "-" else int(cells[size])
            yield cells[site], cells[host] + cells[stem], cells[method], cells[status], sent
        else:
            yield None


def cloudflare_requests(lines: Iterable[str], _site: str) -> Iterator[Request]:
    for line in lines:
        try:
            record = json.loads(line)
        except ValueError:
            yield None
            continue
        if record["ClientRequestSource"] == "eyeball" and record["CacheCacheStatus"] != "dynamic":
            url = record["ClientRequestHost"] + record["ClientRequestURI"]
            status, size = str(record["EdgeResponseStatus"]), record["EdgeResponseBodyBytes"]
            yield record["EdgeColoCode"], url, record["ClientRequestMethod"], status, size


READERS = {"nginx": nginx_requests, "cloudfront": cloudfront_requests, "cloudflare": cloudflare_requests}


def with_a_loop(kind: str, paths: list[Path]) -> Counts:
    """Count in plain Python. This does a little less than `count_logs`: it neither tidies nor sorts ids."""
    demand: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(int))
    sizes: dict[str, int] = {}
    skipped: Counter[str] = Counter()
    for path in paths:
        with gzip.open(path, "rt") if path.suffix == ".gz" else path.open() as lines:
            for request in READERS[kind](lines, path.stem):
                if request is None:
                    skipped["malformed"] += 1
                    continue
                site, url, method, status, size = request
                if method != "GET":
                    skipped["method"] += 1
                elif status not in ("200", "206", "304"):
                    skipped["status"] += 1
                else:
                    name = url.partition("?")[0]
                    demand[site][name] += 1
                    if status != "304" and size > sizes.get(name, 0):
                        sizes[name] = size
    return dict(demand), sizes, skipped["malformed"]


def with_cacheplace(kind: str, paths: list[Path]) -> Counts:
    counts = count_logs(paths, site=(lambda path: path.stem) if kind == "nginx" else None)
    for name in counts.guessed_sizes:
        del counts.sizes[name]
    return counts.demand, counts.sizes, counts.skipped.get("malformed", 0)


def measure(count: Callable[..., Counts], *arguments: Any) -> tuple[Counts, float, int]:
    """Return the counts, the seconds, and this process's peak memory in MB."""
    started = time.perf_counter()
    found = count(*arguments)
    seconds = time.perf_counter() - started
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return found, seconds, int(peak) // 1000


def measure_in_subprocess(count: Callable[..., Counts], *arguments: Any) -> tuple[Counts, float, int]:
    """Run `measure` in a new process, so that the peak memory is that of this count alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(measure, count, *arguments).result()


def row(label: str, kind: str, paths: list[Path], quarter: list[Path]) -> str:
    """Time both counters, check that they agree, and return a row of the table."""
    expected, loop_seconds, _ = measure_in_subprocess(with_a_loop, kind, paths)
    runs = [measure_in_subprocess(with_cacheplace, kind, paths) for _ in range(RUNS)]
    assert all(found == expected for found, _, _ in runs), "the loop and count_logs disagree"
    seconds = median(seconds for _, seconds, _ in runs)
    megabytes = sum(path.stat().st_size for path in paths) / 1e6
    times = f"{loop_seconds:.1f} s | {seconds:.1f} s | {loop_seconds / seconds:.1f}×"
    smaller = measure_in_subprocess(with_cacheplace, kind, quarter)
    peaks = f"{memory(*runs[0])} | {memory(*smaller)}"
    return f"| {label} | {megabytes:,.0f} MB | {times} | {peaks} |"


def memory(found: Counts, _seconds: float, peak: int) -> str:
    return f"{peak:,} MB, {sum(map(len, found[0].values())):,} pairs"


def generated(parent: Path, kind: str, lines: int) -> list[Path]:
    """Return a log for each site, and write them unless an earlier run has."""
    folder = parent / f"{kind}-{lines}"
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{site}.log" for site in SITES]
    if not all(path.exists() for path in paths):
        with ProcessPoolExecutor() as pool:
            list(pool.map(write_log, paths, [kind] * FILES, SITES, [lines // FILES] * FILES))
    return paths


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=10_000_000)
    parser.add_argument("--format", action="append", choices=list(LINES))
    parser.add_argument("--gzip", action="store_true", help="time every format gzipped, not just CloudFront")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the logs here for the next run")
    options = parser.parse_args()
    print(
        "| Format | Files | Python loop | `count_logs` | Ratio | Peak memory | With a quarter of the lines |"
    )
    print("|---" * 7 + "|")
    for kind in options.format or LINES:
        with tempfile.TemporaryDirectory() as folder:
            parent = options.keep or Path(folder)
            logs = [generated(parent, kind, lines) for lines in (options.lines, options.lines // 4)]
            print(row(kind, kind, *logs), flush=True)
            # CloudFront always delivers its logs gzipped.
            if options.gzip or kind == "cloudfront":
                with ProcessPoolExecutor() as pool:
                    packed = [list(pool.map(gzipped, paths)) for paths in logs]
                print(row(f"{kind}, gzipped", kind, *packed), flush=True)


if __name__ == "__main__":
    main()
