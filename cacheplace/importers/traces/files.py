"""Reads a trace from files."""

import csv
import io
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from cacheplace.importers.tables.source import File
from cacheplace.importers.traces.batch import RequestBatch
from cacheplace.importers.traces.columns import column_batches
from cacheplace.inputs.files import read_whole


class TraceFiles:
    """Plain CSV files of requests."""

    def __init__(self, files: File | Iterable[File], *_settings: object) -> None:
        self._paths = [Path(files)] if isinstance(files, str | os.PathLike) else list(map(Path, files))

    def batches(self) -> Iterator[RequestBatch]:
        for path in self._paths:
            rows = csv.reader(io.StringIO(read_whole(str(path), path.read_bytes).decode()))
            cells = {column[0]: column[1:] for column in zip(*rows, strict=True)}
            yield from column_batches(
                cells["time"], cells["site"], cells["object"], cells.get("size"), cells.get("count")
            )
