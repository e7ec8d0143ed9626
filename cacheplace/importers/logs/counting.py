"""`count_logs`, in which one thread reads the logs while a few others count what it has read."""

import os
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from pathlib import Path

from cacheplace.errors import Fault, InvalidInputError, raise_if_any
from cacheplace.importers.logs.aggregation import Aggregator, Block, connect
from cacheplace.importers.logs.formats import JSON_KEYS, detect_formats
from cacheplace.importers.logs.text import read_blocks
from cacheplace.importers.logs.totals import LogCounts, add_up
from cacheplace.wording import quoted

# A counting thread is given about this much text in one task. Tuned.
TASK_CHARACTERS = 4 << 20
# More threads would gain little, since one reader feeds them all, and each keeps totals of its own.
MAX_THREADS = 4


def count_logs(
    files: Iterable[str | os.PathLike[str]],
    *,
    site: str | Callable[[Path], str] | None = None,
    keys: Mapping[str, str] | None = None,
    keep_query: Sequence[str] = (),
    ignore_host: bool = False,
    airports: bool = False,
    by_bytes: bool = False,
    on_progress: Callable[[float], None] | None = None,
) -> LogCounts:
    """Count the requests for each object at each site, in logs of any known format, gzipped or not.

    `site` takes the place of any site that the lines name: an id, or a function from a file to its id.
    `keys` maps fields to the keys of JSON lines. `keep_query` names the query parameters that tell objects
    apart. `airports` shortens a site such as `FRA56-C1` to `FRA`. With `by_bytes`, a response counts as the
    share of the object that it sent. `on_progress` gets the fraction of the bytes that has been read.
    """
    paths = [Path(files)] if isinstance(files, str | os.PathLike) else [Path(file) for file in files]
    keep_query = [keep_query] if isinstance(keep_query, str) else keep_query
    keys = keys or {}
    raise_if_any(_option_faults(keys, keep_query))
    total = _total_bytes(paths)
    done = 0
    sites = {path: _named_site(path, site) for path in paths}

    def on_read(size: int) -> None:
        nonlocal done
        done += size
        if on_progress and total:
            on_progress(min(done / total, 1))

    threads = min(os.cpu_count() or 1, MAX_THREADS)
    with connect() as database:
        aggregators = [Aggregator(database, number, keep_query) for number in range(threads)]
        _distribute(_tasks(sites, keys, bool(keep_query), on_read), aggregators)
        database.execute(f"SET threads = {threads}")
        tables = [aggregator.table for aggregator in aggregators]
        return add_up(database, tables, ignore_host=ignore_host, airports=airports, by_bytes=by_bytes)


def _option_faults(keys: Mapping[str, str], keep_query: Sequence[str]) -> Iterator[Fault]:
    for field in keys:
        if field not in JSON_KEYS:
            yield Fault("--key", f"has no field {quoted(field)}; the fields are {', '.join(JSON_KEYS)}")
    for name in keep_query:
        if not name or not name.isprintable() or {"=", "&"} & set(name):
            yield Fault("--keep-query", "takes the name of one query parameter, such as v")


def _total_bytes(paths: list[Path]) -> int:
    """Return the size of all the files. One that is missing or named twice is rejected before any is read."""
    faults = []
    sizes: dict[tuple[int, int], int] = {}
    for path in paths:
        try:
            status = path.stat()
        except OSError as error:
            faults.append(Fault(str(path), f"cannot be read: {error.strerror}"))
            continue
        if stat.S_ISDIR(status.st_mode):
            faults.append(Fault(str(path), "is a folder; name the files in it"))
        elif (status.st_dev, status.st_ino) in sizes:
            faults.append(Fault(str(path), "is named twice"))
        sizes[status.st_dev, status.st_ino] = status.st_size
    raise_if_any(faults)
    return sum(sizes.values())


def _named_site(path: Path, site: str | Callable[[Path], str] | None) -> str:
    """Return the site that the caller gave this file, or an empty string if there is none."""
    if site is None:
        return ""
    name = (site(path) if callable(site) else site).strip()
    if name in ("", "-") or not name.isprintable():
        raise InvalidInputError([Fault(str(path), f"cannot have {quoted(name)} for its site")])
    return name


def _tasks(
    sites: Mapping[Path, str], keys: Mapping[str, str], keeps_query: bool, on_read: Callable[[int], None]
) -> Iterator[list[Block]]:
    """Yield the blocks of each task. A task may take its blocks from several files."""
    blocks: list[Block] = []
    characters = 0
    for path, site in sites.items():
        for line_format, text in detect_formats(str(path), read_blocks(path, on_read), keys, keeps_query):
            if not site and not line_format.site:
                hint = ", or its key with --key site=KEY" if line_format.pointers else ""
                cause = f"does not name its site; give one with --site or --site-pattern{hint}"
                raise InvalidInputError([Fault(str(path), cause)])
            blocks.append(Block(line_format, text, site))
            characters += len(text)
            if characters >= TASK_CHARACTERS:
                yield blocks
                blocks, characters = [], 0
    yield blocks


def _distribute(tasks: Iterator[list[Block]], aggregators: list[Aggregator]) -> None:
    """Give each task to an idle aggregator. Reading waits until there is one, which bounds the memory."""
    idle = list(aggregators)
    busy: dict[Future[None], Aggregator] = {}
    with ThreadPoolExecutor(len(aggregators)) as pool:
        for blocks in tasks:
            if not idle:
                for finished in wait(busy, return_when=FIRST_COMPLETED).done:
                    finished.result()
                    idle.append(busy.pop(finished))
            aggregator = idle.pop()
            busy[pool.submit(aggregator.add, blocks)] = aggregator
        for future in busy:
            future.result()
        list(pool.map(Aggregator.flush, aggregators))
