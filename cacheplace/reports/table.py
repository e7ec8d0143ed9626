"""The base of every report, which writes its rows as CSV that is safe to open in a spreadsheet."""

import csv
import io
from typing import Generic, TypeVar, get_args

from cacheplace.schema import OutputModel

Row = TypeVar("Row", bound=OutputModel)

# Text that starts with one of these is escaped. Some spreadsheets take the full-width signs for a formula
# too. An id's own apostrophe is escaped as well, so that removing one always gives the id back.
ESCAPED_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠", "'")


class Report(OutputModel, Generic[Row]):
    """A table, and the figures that go with it."""

    rows: list[Row]

    def csv(self) -> str:
        """Return a header and the rows. Text that a spreadsheet might run gets an apostrophe in front."""
        (row_type,) = get_args(type(self).model_fields["rows"].annotation)
        columns = list(row_type.model_fields)
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(columns)
        writer.writerows([_cell(getattr(row, column)) for column in columns] for row in self.rows)
        return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, str):
        return (
            f"'{value}"
            if value.startswith(ESCAPED_STARTS) or value[:1] <= " " or value[0].isspace()
            else value
        )
    if isinstance(value, bool):
        return "true" if value else "false"
    return repr(value).removesuffix(".0") if isinstance(value, float) else value
