"""A table's file and the user's settings for it, and the messages that name a place in it."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NoReturn

from cacheplace.errors import Fault, InvalidInputError, raise_if_any
from cacheplace.importers.files import File as File
from cacheplace.importers.tables.cells import Unsupported
from cacheplace.importers.tables.column_names import OPTIONAL, ROLES
from cacheplace.inputs.reading import is_unicode
from cacheplace.wording import quoted

Setting = str | Mapping[str, str] | None
"""One value for every table, or a value for each table that is named; the key "" stands for the rest."""

_CHOICES = {
    "decimal": (".", ","),
    "layout": ("pairs", "matrix", "transposed", "requests"),
    "repeats": ("sum", "mean"),
}


@dataclass
class TableSource:
    """One table's file, with the settings for reading it and the receiver of notes about it."""

    table: str
    path: File
    on_note: Callable[[str], object]
    columns: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    layout: str | None = None
    repeats: str | None = None
    optional: Collection[str] = frozenset(OPTIONAL)
    """The roles that need no column."""
    delimiter: str | None = None
    """The reader sets this if the file is delimited text."""
    has_lines: bool = False
    """The reader sets this if it numbers the rows by their lines."""

    def __str__(self) -> str:
        return os.fspath(self.path)

    def position(self, at: int | str) -> str:
        """Return a position in the file as words, such as "line 3"."""
        return at if isinstance(at, str) else f"{'line' if self.has_lines else 'row'} {at}"

    def fault(self, at: int | str | None, cause: str) -> Fault:
        return Fault(str(self) if at is None else f"{self}, {self.position(at)}", cause)

    def reject(self, at: int | str | None, cause: str) -> NoReturn:
        raise InvalidInputError([self.fault(at, cause)]) from None

    def note(self, at: int | str | None, remark: str) -> None:
        """Tell the user of something that was assumed or left out."""
        self.on_note(str(self.fault(at, remark)))

    def flag(self, name: str, value: str) -> str:
        """Return the flag that gives this table a setting, for a message to suggest."""
        return f"--{name} {self.table.replace('_', '-')}={value}"

    def column_flag(self, role: str) -> str:
        return f"--column {self.table.replace('_', '-')}.{role}=NAME"

    def identifier(self, at: int | str, cell: str, role: str) -> str:
        """Return the cell if it can be trusted as an id, or else raise `InvalidInputError`."""
        if not cell:
            self.reject(at, f"has no {role}")
        if not is_unicode(cell):
            self.reject(at, f"has the {role} {quoted(cell)}, which is not valid Unicode")
        if type(cell) is not str or "\n" in cell:
            if isinstance(cell, Unsupported):
                self.reject(at, f"has {cell} as its {role}; store ids as text")
            if "\n" in cell:
                self.reject(at, f"has a line break in the {role} {quoted(cell)}; is a quote left open?")
            if not cell.isdigit():
                self.reject(
                    at, f"has the number {cell} as its {role}, which may have lost digits; store ids as text"
                )
        return cell


def make_sources(
    files: Mapping[str, File],
    on_note: Callable[[str], object],
    columns: Mapping[str, str] | None = None,
    **settings: Setting,
) -> dict[str, TableSource]:
    """Return each table's source with its settings. A setting that would have no effect is rejected."""
    sources = {table: TableSource(table, path, on_note) for table, path in files.items()}
    for key, name in (columns or {}).items():
        table, _, role = key.replace("-", "_").partition(".")
        raise_if_any(_unknown("column", table, "table", list(sources)))
        raise_if_any(_unknown("column", role, "column", list(ROLES[table])))
        sources[table].columns = {**sources[table].columns, role: name}
    for flag, setting in settings.items():
        values = {"": setting} if isinstance(setting, str) else setting or {}
        for key, value in sorted(values.items()):
            table = key.replace("-", "_")
            raise_if_any(_unknown(flag, table, "table", list(sources)) if table else ())
            raise_if_any(_unknown(flag, value, "value", list(_CHOICES.get(flag, [value]))))
            for source in [sources[table]] if table else sources.values():
                # Only the demand can have a row for each request.
                if table or source.table == "demand" or (flag, value) != ("layout", "requests"):
                    setattr(source, flag, value)
    return sources


def _unknown(flag: str, name: str, noun: str, known: list[str]) -> Iterator[Fault]:
    if name not in known:
        yield Fault(
            f"--{flag}", f"names the {noun} {quoted(name)}, but takes {' or '.join(map(quoted, known))}"
        )
