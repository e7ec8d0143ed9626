"""The ways in which a line is split into named fields: as JSON, at a delimiter, or by a template."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from cacheplace.importers.logs.extraction import CellExtractor, Extractor, RowExtractor, split_cells
from cacheplace.importers.logs.field_names import FieldNames
from cacheplace.importers.logs.formats import LogFormat
from cacheplace.importers.logs.templates import Template
from cacheplace.inputs.reading import is_unicode

Record = Mapping[str, str]
Parameters = tuple[tuple[str, str | tuple[str, ...]], ...]

# A log's fields are looked for in this many lines, since some lines may lack one.
LINES_SAMPLED = 100

# What a report calls a log that has no vendor's format.
JSON_LINES = "JSON lines"
TABLE = "a table"
W3C_ROWS = "W3C"
COMMON_LOG = "the common log format"
GUESSED_KINDS = (JSON_LINES, TABLE)

_JSON_RECORD = r'\{\s*".*\}'
# Keys that lie deeper than this cannot be named.
_MAX_DEPTH = 16


class Split(NamedTuple):
    """SQL that takes a `line` apart. It holds no user's text, which is all in `parameters`."""

    cells: dict[str, str]
    """The value of each field that was asked for."""
    steps: tuple[str, ...]
    """Columns that the cells need. Each sees those before it."""
    whole: str | None = None
    """Whether the line has the layout's shape, if its cells being there does not show that."""
    parameters: Parameters = ()
    extractor: Extractor | None = None
    """Shortens the lines before the SQL sees them."""
    repeats: bool = False
    """Whether the shortened lines repeat so often that they are best grouped before they are split."""


class Layout(ABC):
    """How the lines of one file are split, with the fields of its first lines as `records`."""

    kind: str
    """What to call a log of this layout that has no vendor's format."""
    needs_keys = False
    """Whether a field that --key names must be there. Other layouts may share a run with such logs."""
    is_described = False
    """Whether the meaning of each name is certain, as that of a server's variable is."""
    is_users = False
    """Whether the layout is the one that --log-format gives."""

    def __init__(self, names: Sequence[str], records: list[Record], known: LogFormat | None = None) -> None:
        self.fields = FieldNames(names)
        self.records = records
        self.known = known or self.fields.vendor()
        self.doubts: list[str] = []

    def values(self, field: str) -> list[str]:
        """Return a field's values in the first lines, without those that stand for none."""
        return [value for record in self.records if (value := record.get(field, "")) not in ("", "-")]

    @abstractmethod
    def split(self, fields: list[str], spares: Mapping[str, str], *, keeps_query: bool) -> Split:
        """Return the SQL for these fields. One in `spares` gives way to its spare if it is no number."""


def with_spares(cells: dict[str, str], spares: Mapping[str, str]) -> dict[str, str]:
    """Return the cells, with SQL that puts a spare in the place of a cell that is empty."""
    return cells | {
        field: f"coalesce(nullif(nullif({cells[field]}, '-'), ''), {cells[spare]})"
        for field, spare in spares.items()
    }


class JsonLayout(Layout):
    """One JSON object a line, after any prefix."""

    kind = JSON_LINES
    needs_keys = True

    def __init__(self, lines: Sequence[str]) -> None:
        self._paths: dict[str, tuple[str, ...]] = {}
        records: list[Record] = []
        for document in filter(None, map(json_record, lines)):
            leaves = list(_leaves(document, ()))
            records.append({".".join(path): value for path, value in leaves})
            for path, _ in leaves:
                # A key that holds a dot comes before a nested key of the same name.
                name = ".".join(path)
                self._paths[name] = min(self._paths.get(name, path), path, key=len)
        super().__init__(list(self._paths), records)

    def split(self, fields: list[str], spares: Mapping[str, str], *, keeps_query: bool) -> Split:
        fields = list(dict.fromkeys([*fields, *spares.values()]))
        pointers = tuple(_pointer(self._paths.get(field) or field.split(".")) for field in fields)
        # One error sends all the lines near it down a slow path, so a line that was cut short is not tried.
        record = f"""CASE WHEN suffix(line, '}}') AND prefix(line, '{{') THEN line
            ELSE nullif(regexp_extract(line, '{_JSON_RECORD}'), '') END"""
        return Split(
            with_spares({field: f"cells[{number}]" for number, field in enumerate(fields, 1)}, spares),
            (f"{record} AS record", "TRY(json_extract_string(record, $pointers)) AS cells"),
            parameters=(("pointers", pointers),),
        )


def json_record(line: str) -> dict[str, Any] | None:
    """Return the JSON object that a line holds after any prefix."""
    start = re.search(r'\{\s*"', line)
    try:
        return dict(json.loads(line[start.start() : line.rfind("}") + 1])) if start else None
    except (ValueError, RecursionError):
        return None


def _leaves(value: object, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str]]:
    """Yield the path and the text of each plain value, including the first of a list such as a header's."""
    if isinstance(value, list):
        if value and not isinstance(value[0], dict | list):
            yield (*path, "0"), str(value[0])
    elif isinstance(value, dict):
        for key, item in value.items() if len(path) < _MAX_DEPTH else ():
            # Half of a surrogate pair is valid JSON, but DuckDB cannot be asked for such a key.
            if key.isascii() or is_unicode(key):
                yield from _leaves(item, (*path, key))
    else:
        yield path, "" if value is None else str(value)


def _pointer(steps: Sequence[str]) -> str:
    """Return a dotted path, which DuckDB follows much faster, or a JSON pointer if a key needs one."""
    if all(step.isidentifier() for step in steps):
        return ".".join(["$", *steps])
    return "".join("/" + step.replace("~", "~0").replace("/", "~1") for step in steps)


class DelimitedLayout(Layout):
    """Rows of cells below a header. `heading` is that of a table, and None for a #Fields line."""

    def __init__(self, names: list[str], delimiter: str, lines: Sequence[str], heading: str | None) -> None:
        self.kind = W3C_ROWS if heading is None else TABLE
        self.needs_keys = heading is not None
        self._delimiter = delimiter
        self._heading = heading
        self._is_plain = heading is None and not any(f'{delimiter}"' in delimiter + line for line in lines)
        rows = (split_cells(line, delimiter, len(names)) for line in lines if line != heading)
        super().__init__(names, [dict(zip(names, row, strict=True)) for row in rows if row])

    def split(self, fields: list[str], spares: Mapping[str, str], *, keeps_query: bool) -> Split:
        names = self.fields.names
        extractor: Extractor
        if self._is_plain:
            pairs = tuple((names.index(field), names.index(spares.get(field, field))) for field in fields)
            extractor = CellExtractor(self._delimiter, len(names), pairs)
        else:
            fields = list(dict.fromkeys([*fields, *spares.values()]))
            columns = tuple(map(names.index, fields))
            extractor = RowExtractor(self._delimiter, len(names), columns, self._heading)
        cells = {field: f"cells[{number}]" for number, field in enumerate(fields, 1)}
        return Split(
            cells if self._is_plain else with_spares(cells, spares),
            ("string_split(line, '\t') AS cells",),
            whole=f"len(cells) = {len(fields)}",
            extractor=extractor,
            repeats=not keeps_query,
        )


class TemplateLayout(Layout):
    """Lines that follow a template."""

    kind = "the given format"
    is_described = True

    def __init__(self, template: Template, lines: Sequence[str], known: LogFormat | None = None) -> None:
        self._template = template
        self.is_users = known is None
        names = template.names
        matches = filter(None, map(re.compile(template.pattern(names), re.ASCII).match, lines))
        super().__init__(names, [dict(zip(names, match.groups(), strict=True)) for match in matches], known)

    def split(self, fields: list[str], spares: Mapping[str, str], *, keeps_query: bool) -> Split:
        captured = [name for name in self.fields.names if name in (*fields, *spares.values())]
        groups = [f"group{number}" for number in range(len(captured))]
        return Split(
            with_spares({name: f"cells.{g}" for name, g in zip(captured, groups, strict=True)}, spares),
            (f"regexp_extract({unescaped('line')}, $template, {groups}) AS cells",),
            parameters=(("template", self._template.pattern(captured)),),
        )


def unescaped(line: str) -> str:
    """Return SQL that percent-encodes the quotes and backslashes that Apache escapes with a backslash."""
    return rf"""if(contains({line}, '\'), replace(replace({line}, '\\', '%5C'), '\"', '%22'), {line})"""
