"""`count_logs`, in which one thread reads the logs while a few others count what it has read."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import chain
from pathlib import Path

from cacheplace.importers.files import InputFiles, as_paths
from cacheplace.importers.logs.aggregation import Aggregator, Block, connect
from cacheplace.importers.logs.options import LogOptions
from cacheplace.importers.logs.reader import LogReader
from cacheplace.importers.logs.requests import RequestReader
from cacheplace.importers.logs.totals import LogCounts, add_up
from cacheplace.importers.times.span import Span, Time
from cacheplace.importers.traces.batch import RequestBatch
from cacheplace.machine import available_cores

# A counting thread is given about this much text in one task. Tuned.
TASK_CHARACTERS = 4 << 20
# More threads would gain little, since one reader feeds them all, and each keeps totals of its own.
MAX_THREADS = 4


def count_logs(
    files: Iterable[str | os.PathLike[str]],
    *,
    site: str | Callable[[Path], str] | None = None,
    keys: Mapping[str, str] | None = None,
    log_format: str | None = None,
    drop: Sequence[str] = (),
    keep_query: Sequence[str] = (),
    ignore_host: bool = False,
    airports: bool = False,
    by_bytes: bool = False,
    since: Time | None = None,
    until: Time | None = None,
    date_order: str | None = None,
    on_progress: Callable[[float], None] | None = None,
) -> LogCounts:
    """Count the requests for each object at each site, in logs of any known format, compressed or not.

    `site` takes the place of any site that the lines name: an id, or a function from a file to its id.
    `keys` maps roles to the log's fields. `log_format` is an nginx `log_format` or an Apache `LogFormat`.
    `drop` leaves lines out by conditions such as "host=*.test" or "host!=cdn.example.com". `keep_query` names
    the query parameters that tell objects apart. `airports` shortens a site such as `FRA56-C1` to `FRA`. With
    `by_bytes`, a response counts as the share of the object that it sent. Requests count from `since` up to,
    but not including, `until`, and `date_order` is "dmy" or "mdy", for dates such as 01/02/2026.
    `on_progress` gets the fraction of the bytes that has been read.
    """
    options = LogOptions(
        site=site,
        keys=keys,
        log_format=log_format,
        drop=drop,
        keep_query=keep_query,
        ignore_host=ignore_host,
        airports=airports,
        since=since,
        until=until,
        date_order=date_order,
    )
    return count_requests(as_paths(files), options, by_bytes=by_bytes, on_progress=on_progress)


def count_requests(
    paths: list[Path],
    options: LogOptions,
    *,
    by_bytes: bool,
    on_progress: Callable[[float], None] | None,
    on_batch: Callable[[RequestBatch], object] | None = None,
) -> LogCounts:
    """Count the requests. `on_batch` gets those that are counted, in their order, from the same pass."""
    with_time = on_batch is not None or options.span != Span()
    logs = LogReader(options, with_time=with_time, by_bytes=by_bytes)
    blocks = _blocks(paths, InputFiles(paths, on_progress), options, logs)
    threads = min(available_cores(), MAX_THREADS)
    with connect() as database:
        if with_time:
            reader = RequestReader(database, options, keeps_totals=True, makes_batches=on_batch is not None)
            for batch in chain(reader.add(blocks), reader.flush()):
                if on_batch:
                    on_batch(batch)
            aggregators = [reader.aggregator]
        else:
            aggregators = [Aggregator(database, number, options.keep_query) for number in range(threads)]
            _distribute(_tasks(blocks), aggregators)
        database.execute(f"SET threads = {threads}")
        tables = [aggregator.table for aggregator in aggregators]
        return add_up(database, tables, logs, options, by_bytes=by_bytes)


def _blocks(paths: list[Path], files: InputFiles, options: LogOptions, logs: LogReader) -> Iterator[Block]:
    sites = {path: options.site_of(path) for path in paths}
    for path, site in sites.items():
        with files.open(path) as file:
            yield from logs.blocks(file, site)


def _tasks(blocks: Iterator[Block]) -> Iterator[list[Block]]:
    """Yield the blocks of each task. A task may take its blocks from several files."""
    task: list[Block] = []
    characters = 0
    for block in blocks:
        task.append(block)
        characters += len(block.text)
        if characters >= TASK_CHARACTERS:
            yield task
            task, characters = [], 0
    yield task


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
