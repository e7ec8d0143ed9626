"""A report's rows as CSV that is safe to open in a spreadsheet."""

import csv
import io
from typing import Generic, TypeVar, get_args

from cacheplace.schema import OutputModel

Row = TypeVar("Row", bound=OutputModel)

# Some spreadsheets take the full-width signs for a formula too. An apostrophe of the id's own is guarded
# as well, so that taking one off always gives the id back.
_GUARDED = ("=", "+", "-", "@", "＝", "＋", "－", "＠", "'")


class Report(OutputModel, Generic[Row]):
    """A table, and the figures that go with it."""

    rows: list[Row]

    def csv(self) -> str:
        """A header and the rows. Text that a spreadsheet might run gets an apostrophe in front."""
        (row_type,) = get_args(type(self).model_fields["rows"].annotation)
        columns = list(row_type.model_fields)
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(columns)
        writer.writerows([_cell(getattr(row, column)) for column in columns] for row in self.rows)
        return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, str):
        return f"'{value}" if value.startswith(_GUARDED) or value[:1] <= " " or value[0].isspace() else value
    if isinstance(value, bool):
        return "true" if value else "false"
    return repr(value).removesuffix(".0") if isinstance(value, float) else value
