"""The public form of a trace."""

import os
from collections.abc import Iterable, Iterator

from cacheplace.importers.traces.batch import RequestBatch

File = str | os.PathLike[str]


class Trace:
    """A request log, as files that are read when the trace is used."""

    def __init__(self, files: File | Iterable[File]) -> None:
        self._files = files

    def _batches(self) -> Iterator[RequestBatch]:
        raise NotImplementedError


def request_batches(trace: Trace | File | Iterable[File]) -> Iterator[RequestBatch]:
    """Read a trace, or files that need no options, in one pass."""
    return (trace if isinstance(trace, Trace) else Trace(trace))._batches()
