"""Writes the demand and sizes as CSV that is safe in a spreadsheet, and that `cacheplace import` reads."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.importers.tables.cells import trimmed
from cacheplace.reports.table import ESCAPED_STARTS
from cacheplace.wording import quoted

# A spreadsheet takes a cell that starts with this for text. The reader of tables drops it, whereas the usual
# apostrophe would become part of the id.
_ZERO_WIDTH_SPACE = "\u200b"


def demand_table(demand: Mapping[str, Mapping[str, float]]) -> str:
    rows = (
        [_id(site), _id(name), _number(count)] for site, row in demand.items() for name, count in row.items()
    )
    return _table(["site", "object", "requests"], rows)


def sizes_table(sizes: Mapping[str, float]) -> str:
    # An instance has no empty objects, so one counts as 1.
    return _table(["object", "size"], ([_id(name), _number(size or 1)] for name, size in sizes.items()))


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(header)
    table.writerows(rows)
    return text.getvalue()


def _id(name: str) -> str:
    if name != trimmed(name) or "\n" in name or "\r" in name or "\0" in name:
        cause = "cannot be written to a table, which keeps no line break, NUL or surrounding space"
        raise InvalidInputError([Fault(f"the id {quoted(name)}", cause)])
    return _ZERO_WIDTH_SPACE + name if name.startswith(ESCAPED_STARTS) or name[0] < " " else name


def _number(number: float) -> str:
    text = repr(number).removesuffix(".0")
    # With just three decimals, 1.125 might be read as 1,125.
    return text + "0" if text[-4:-3] == "." else text
