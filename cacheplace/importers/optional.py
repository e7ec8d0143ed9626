"""Imports DuckDB, which is an optional dependency."""

import re
from typing import Any

from cacheplace.errors import CacheplaceError

# Older releases cannot parse the queries.
MIN_DUCKDB = (1, 3)


def import_duckdb(subject: str = "reading logs") -> Any:
    """Return the module. If it is missing or too old, the error says that `subject` needs it."""
    advice = 'run pip install ".[logs]" in a clone of cacheplace'
    try:
        import duckdb
    except ImportError:
        raise CacheplaceError(f"{subject} needs DuckDB: {advice}") from None
    if tuple(map(int, re.findall(r"\d+", duckdb.__version__))) < MIN_DUCKDB:
        needed = ".".join(map(str, MIN_DUCKDB))
        raise CacheplaceError(f"{subject} needs DuckDB {needed} or later, not {duckdb.__version__}: {advice}")
    return duckdb
