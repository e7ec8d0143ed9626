"""Reads logs as blocks of lines with their SQL, and keeps what was understood of them."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from cacheplace.errors import Fault, InvalidInputError, raise_if_any
from cacheplace.importers.files import InputFile
from cacheplace.importers.logs.aggregation import Block
from cacheplace.importers.logs.detection import LastLayout, read_parts
from cacheplace.importers.logs.formats import MAIN_ROLES, ROLES
from cacheplace.importers.logs.layouts import JsonLayout, Layout
from cacheplace.importers.logs.line_format import NO_REQUESTS, LineFormat, Wanted, build_line_format
from cacheplace.importers.logs.options import Condition, LogOptions
from cacheplace.importers.logs.roles import Roles
from cacheplace.wording import counted, quoted

# If more than this share of the lines is malformed, the format is likelier to be wrong than the lines.
_MAX_MALFORMED_SHARE = 0.1


@dataclass(frozen=True)
class FormatReport:
    """How some of the files were read."""

    name: str
    files: int
    fields: dict[str, str]
    """The field that was used for each role."""
    missing: list[str]
    """The main roles that no field has."""

    def __str__(self) -> str:
        fields = ", ".join(f"{role}={field}" for role, field in self.fields.items())
        missing = f" Not found: {', '.join(self.missing)}." if self.missing else ""
        return f"Read {counted(self.files, 'file')} as {self.name}: {fields}.{missing}"


class _Reading(NamedTuple):
    """A layout with the roles of its fields, and the SQL for them."""

    layout: Layout
    roles: Roles
    line_format: LineFormat


class LogReader:
    """One pass over some logs."""

    def __init__(self, options: LogOptions, *, with_time: bool, by_bytes: bool = False) -> None:
        self._options = options
        self._wanted = Wanted(bool(options.keep_query), with_time, by_bytes)
        self._files: Counter[tuple[str, tuple[tuple[str, str], ...]]] = Counter()
        self._doubts: dict[str, str] = {}
        self._used_keys: set[str] = set()
        self._found_conditions: set[str] = set()
        self._is_template_used = False
        self._last_layout = LastLayout()
        self._reading: _Reading | None = None

    def blocks(self, file: InputFile, site: str) -> Iterator[Block]:
        """Yield the lines of one log. `site` is what `LogOptions.site_of` gives for it."""
        name = str(file.path)
        layouts: dict[Layout, Roles] = {}
        for layout, text in read_parts(file, self._options, self._last_layout):
            if layout is None:
                yield Block(NO_REQUESTS, text, site, name)
                continue
            if self._reading is None or self._reading.layout is not layout:
                self._reading = self._read(name, layout)
            if not site and "site" not in self._reading.roles.fields:
                hint = ", or its field with --key site=KEY" if layout.needs_keys or layout.is_users else ""
                cause = f"does not name its site; give one with --site or --site-pattern{hint}"
                raise InvalidInputError([Fault(name, cause)])
            layouts[layout] = self._reading.roles
            yield Block(self._reading.line_format, text, site, name)
        reports = [(_format_name(layout), _reported(roles, site)) for layout, roles in layouts.items()]
        self._files.update(dict.fromkeys(reports, 1))

    def _read(self, name: str, layout: Layout) -> _Reading:
        roles = Roles(name, layout, self._options, with_time=self._wanted.time)
        self._used_keys |= set(roles.given)
        self._is_template_used |= layout.is_users
        drops = list(self._drops(name, layout, roles))
        for doubt in roles.doubts:
            self._doubts.setdefault(doubt, name)
        return _Reading(layout, roles, build_line_format(layout, roles, drops, self._wanted))

    def _drops(self, name: str, layout: Layout, roles: Roles) -> Iterator[tuple[str, Condition]]:
        """Yield each condition of --drop with the field that it names, by the field's name or by its role."""
        for condition in self._options.drop:
            field = layout.fields.named(condition.field) or roles.fields.get(condition.field)
            if field:
                self._found_conditions.add(condition.field)
                yield field, condition
                continue
            doubt = f"has no field {quoted(condition.field)} for --drop in its first lines"
            self._doubts.setdefault(doubt, name)
            # JSON may have a key on later lines only.
            if isinstance(layout, JsonLayout) and not condition.unless:
                yield condition.field, condition

    def reports(self) -> list[FormatReport]:
        """Return a report for each way in which files were read."""
        return [
            FormatReport(name, files, dict(fields), [role for role in MAIN_ROLES if role not in dict(fields)])
            for (name, fields), files in self._files.items()
        ]

    def finish(self, counted_lines: int, skipped: Mapping[str, int]) -> list[str]:
        """Return the doubts about the whole pass. A --drop that no log has the field for is rejected."""
        options = self._options
        if not self._files:
            return []
        if "matches --drop" not in skipped:
            raise_if_any(
                Fault("--drop", f"names the field {quoted(condition.field)}, which no log has")
                for condition in options.drop
                if condition.field not in self._found_conditions
            )
        notes = [f"{name} {doubt}" for doubt, name in self._doubts.items()]
        notes += [
            f"--key {role} has no effect: no log has the field {quoted(key)}"
            for role, key in options.keys.items()
            if role not in self._used_keys
        ]
        if options.template and not self._is_template_used:
            notes.append("--log-format has no effect: no log has lines that match it")
        if options.drop and "matches --drop" not in skipped:
            notes.append("--drop has no effect: no request matches it")
        malformed = skipped.get("malformed", 0)
        if malformed > max(1, _MAX_MALFORMED_SHARE * (counted_lines + sum(skipped.values()))):
            notes.append(
                f"{malformed:,} lines lack the shape or a field of their file's first lines; "
                "if they are requests, give them a file of their own, or describe them with --log-format"
            )
        return notes


def _format_name(layout: Layout) -> str:
    return layout.known.name if layout.known else layout.kind


def _reported(roles: Roles, site: str) -> tuple[tuple[str, str], ...]:
    """Return each role with its field, as a report shows them."""
    fields = dict(roles.fields)
    if site:
        fields["site"] = "(given)"
    if roles.has_absolute_urls:
        fields.setdefault("host", fields["object"])
    if roles.has_request_lines:
        fields.setdefault("method", fields["object"])
    for role in ("source", "cache"):
        if tested := dict.fromkeys(field for field, skip in roles.skips if skip.role == role):
            fields[role] = " and ".join(tested)
    return tuple((role, fields[role]) for role in ROLES if role in fields)
