"""Reads a trace from files, each of which is a table or an access log."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.importers.files import InputFile, InputFiles
from cacheplace.importers.logs.aggregation import connect
from cacheplace.importers.logs.detection import is_log
from cacheplace.importers.logs.id_checks import IdChecks
from cacheplace.importers.logs.layouts import GUESSED_KINDS
from cacheplace.importers.logs.options import LogOptions
from cacheplace.importers.logs.reader import LogReader
from cacheplace.importers.logs.requests import RequestReader
from cacheplace.importers.tables.source import TableSource
from cacheplace.importers.tables.streaming import Chunk, stream_table
from cacheplace.importers.times.span import Span
from cacheplace.importers.traces.batch import RequestBatch
from cacheplace.importers.traces.extent import Extent
from cacheplace.importers.traces.table_reader import TableReader, TableRows
from cacheplace.wording import counted

# Lines that are skipped for these reasons were never requests, so no note counts them.
_ROUTINE = ("blank", "header")


def file_batches(
    paths: list[Path], options: LogOptions, settings: TableSource, on_progress: Callable[[float], None] | None
) -> Iterator[RequestBatch]:
    """Yield the requests of all the files, in their order. `settings` has those for every table."""
    is_empty = True
    for batch in _Pass(options, settings).batches(paths, InputFiles(paths, on_progress)):
        if len(batch.time):
            is_empty = False
            yield batch
    if is_empty and options.span != Span():
        raise InvalidInputError([Fault("the trace", "has no requests in the span of --since and --until")])


class _Pass:
    """One reading of the files."""

    def __init__(self, options: LogOptions, settings: TableSource) -> None:
        self._options = options
        self._settings = settings
        self._extent = Extent()
        self._logs: RequestReader | None = None
        self._remarks: set[str] = set()
        self._reader = LogReader(options, with_time=True)
        self._checks = IdChecks(options)
        self._counted = 0

    def batches(self, paths: list[Path], files: InputFiles) -> Iterator[RequestBatch]:
        with ExitStack() as stack:
            for path in paths:
                with files.open(path) as file:
                    if not file.head.strip():
                        self._note(path, f"{path} is empty")
                    elif is_log(file, self._options, has_columns=bool(self._settings.columns)):
                        self._logs = self._logs or RequestReader(
                            stack.enter_context(connect()),
                            self._options,
                            keeps_totals=False,
                            makes_batches=True,
                        )
                        blocks = self._reader.blocks(file, self._options.site_of(path))
                        yield from map(self._checked, self._logs.add(blocks))
                    else:
                        yield from self._queued_logs()
                        yield from self._table(file)
            yield from self._queued_logs()
        self._note_on_logs()

    def _queued_logs(self) -> Iterator[RequestBatch]:
        return map(self._checked, self._logs.flush() if self._logs else ())

    def _checked(self, batch: RequestBatch) -> RequestBatch:
        """Return a batch from logs, having looked at its times, ids and sizes."""
        self._extent.add(batch.time, np.ones(len(batch.time), np.bool_), lambda _: "a log")
        self._checks.add(batch.site_ids, batch.object_ids, float(np.nanmax(batch.size, initial=0)))
        self._counted += len(batch.time)
        return batch

    def _table(self, file: InputFile) -> Iterator[RequestBatch]:
        options = self._options
        source = replace(
            self._settings,
            path=file.path,
            on_note=partial(self._note, file.path),
            optional={"date", "size", "count", *(["site"] if options.site is not None else [])},
        )
        reader = TableReader(source, partial(options.site_of, file.path), options.date_order)
        for rows in reader.read(map(partial(self._noting_options, source), stream_table(source, file))):
            keep = options.span.contains(rows.batch.time)
            if rows.batch.requests is not None:
                keep &= rows.batch.requests > 0
            self._extent.add(rows.batch.time, keep, partial(_place, source, rows))
            yield rows.batch.select(keep)

    def _noting_options(self, source: TableSource, chunk: Chunk) -> Chunk:
        """Return the chunk, having noted the options for logs that have no effect on it."""
        options = self._options
        given = {
            "--site or --site-pattern": options.site is not None and "site" in chunk.columns,
            "--key": options.keys,
            "--log-format": options.template,
            "--drop": options.drop,
            "--keep-query": options.keep_query,
            "--ignore-host": options.ignore_host,
            "--airports": options.airports,
        }
        if unused := [flag for flag, value in given.items() if value]:
            hint = "; it is read as a log if --key names its object" if options.keys else ""
            source.note(
                None, f"is a table, whose ids stay as they are; not applied: {', '.join(unused)}{hint}"
            )
        return chunk

    def _note(self, path: Path, note: str) -> None:
        """Pass a note on, unless the same was said of an earlier file: a trace may have thousands."""
        remark = note.removeprefix(str(path))
        if remark not in self._remarks:
            self._remarks.add(remark)
            self._settings.on_note(note)

    def _note_on_logs(self) -> None:
        skipped = self._logs.skipped if self._logs else Counter()
        notes = [*self._reader.finish(self._counted, skipped), *self._checks.notes()]
        if reasons := [f"{counted(n, 'line')} ({why})" for why, n in skipped.items() if why not in _ROUTINE]:
            notes.insert(0, f"skipped in the logs: {'; '.join(reasons)}")
        # A vendor's fields need no telling, whereas these were guessed from their names.
        guessed = [str(report) for report in self._reader.reports() if report.name in GUESSED_KINDS]
        for note in (*guessed, *notes):
            self._settings.on_note(note)


def _place(source: TableSource, rows: TableRows, row: int) -> str:
    return source.fault(Chunk(rows.places, {}, {}).at(row), "").place
