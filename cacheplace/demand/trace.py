"""The public form of a trace."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Self

from cacheplace.importers.files import File as File
from cacheplace.importers.files import as_paths
from cacheplace.importers.logs.options import LogOptions
from cacheplace.importers.tables.source import Setting, make_sources
from cacheplace.importers.times.span import Time
from cacheplace.importers.traces.batch import RequestBatch
from cacheplace.importers.traces.columns import Values, column_batches
from cacheplace.importers.traces.files import file_batches


class Trace:
    """The requests in some tables or access logs. The files are read each time the trace is used.

    `site`, `keys`, `log_format`, `drop`, `keep_query`, `ignore_host` and `airports` are as in `count_logs`,
    and `site` also serves a table with no site column. `columns`, `encoding`, `decimal` and `sheet` are as in
    `read_tables`, where this table is called `trace`. `date_order` is "dmy" or "mdy", for dates such as
    01/02/2026. Requests count from `since` up to, but not including, `until`. `on_note` is told whatever was
    assumed or left out, and `on_progress` the fraction of the bytes that has been read.
    """

    _batches: Callable[[], Iterator[RequestBatch]]

    def __init__(
        self,
        files: File | Iterable[File],
        *,
        site: str | Callable[[Path], str] | None = None,
        keys: Mapping[str, str] | None = None,
        log_format: str | None = None,
        drop: Sequence[str] = (),
        keep_query: Sequence[str] = (),
        ignore_host: bool = False,
        airports: bool = False,
        columns: Mapping[str, str] | None = None,
        encoding: Setting = None,
        decimal: Setting = None,
        sheet: Setting = None,
        date_order: str | None = None,
        since: Time | None = None,
        until: Time | None = None,
        on_note: Callable[[str], object] = warnings.warn,
        on_progress: Callable[[float], None] | None = None,
    ) -> None:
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
        settings = make_sources(
            {"trace": ""}, on_note, columns, encoding=encoding, decimal=decimal, sheet=sheet
        )
        self._batches = partial(file_batches, as_paths(files), options, settings["trace"], on_progress)

    @classmethod
    def from_columns(
        cls,
        *,
        time: Values,
        site: Values,
        object: Values,
        size: Values | None = None,
        count: Values | None = None,
    ) -> Self:
        """Return the trace with these columns, each a sequence or an array with an item for every row.

        A time is a number, a text, a `datetime` or a `datetime64`. An id is a text or an integer. A size of
        None or NaN is unknown. The columns are not copied, and are checked when the trace is used.
        """
        trace = cls.__new__(cls)
        trace._batches = partial(column_batches, time, site, object, size, count)
        return trace


def request_batches(trace: Trace | File | Iterable[File]) -> Iterator[RequestBatch]:
    """Read a trace, or files that need no options, in one pass."""
    return (trace if isinstance(trace, Trace) else Trace(trace))._batches()
