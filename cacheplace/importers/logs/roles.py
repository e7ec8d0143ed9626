"""Decides which field of a log has which role, and checks that choice against the first lines."""

import re
from collections.abc import Iterator, Mapping, Sequence
from http import HTTPMethod, HTTPStatus
from typing import NoReturn

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.importers.logs.common_log import HOST_NAME, CommonLayout
from cacheplace.importers.logs.formats import GENERIC, IS_EDGE, ROLES, SKIPS, Skip
from cacheplace.importers.logs.layouts import LINES_SAMPLED, TABLE, W3C_ROWS, JsonLayout, Layout
from cacheplace.importers.logs.options import LogOptions
from cacheplace.importers.tables.column_names import BYTES, unit_of
from cacheplace.importers.tables.column_names import ROLES as TABLE_ROLES
from cacheplace.importers.times.notations import is_clock
from cacheplace.wording import quoted

# As the name of a field, this says that no field has the role.
NO_FIELD = "-"
REQUEST_LINE = r"^([A-Za-z]{3,}) ((?:/|\*|\w+://)\S*)(?: HTTP/\S*)?$"
STATUS = r"^\s*(\d{1,3})(?:[.,]0*| [A-Za-z].*)?\s*$"
GROUPED_DIGITS = "^[1-9][0-9]{0,2}(?:(?:[, _'’\xa0\u202f\u2009][0-9]{3})+|(?:[.][0-9]{3}){2,})$"
PLAIN_SIZE = r"^\s*\+?\d+(?:\.0{0,2}|\.0{4,}|(?:\.\d+)?[eE]\+?\d+)?\s*$"

_BYTES = re.compile(f"{PLAIN_SIZE}|{GROUPED_DIGITS}", re.ASCII)
_DECIMAL = re.compile(r"\d+(\.\d*)?$", re.ASCII)
_METHOD = "(?i)" + "|".join(HTTPMethod)
_COUNTED = {"200", "206", "304"}
_STATUSES = {str(status.value) for status in HTTPStatus} | {"0", "000", "444", "499"}
# A field with a common name, such as `code`, has a role only if most of its values have the role's shape.
_SHAPES = {
    "status": STATUS,
    "method": f"{_METHOD}|(?-i:[A-Z]{{3,}})",
    "host": HOST_NAME,
    "size": r"\s*\+?\d.*",
    "sent": r"\s*\+?\d.*",
}
_ADDRESS = r"\d{1,3}(?:\.\d{1,3}){3}|[\da-fA-F]{0,4}(?::[\da-fA-F]{0,4}){3,7}"
_WHOLE_LINE = re.compile(rf'(?:^|\s)(?:{_ADDRESS})(?:[\s,|]|$)|\sHTTP/\d\S*\s|Mozilla/\d|"[A-Z]{{3,}} /')


def object_field(layout: Layout, keys: Mapping[str, str]) -> str | None:
    """Return the field that names the object."""
    named = layout.fields.named(keys["object"]) if "object" in keys else None
    return named or next(candidates(layout, "object"), None)


def candidates(layout: Layout, role: str) -> Iterator[str]:
    """Yield the fields that may have a role, the likeliest first."""
    if layout.known:
        yield from layout.fields.find(layout.known.fields.get(role, ""), nested=True)
    # Where a vendor has no field for the host, its URLs hold it.
    if not (layout.known and role == "host"):
        for field in layout.fields.find(GENERIC.fields.get(role, ""), nested=False):
            if layout.is_described or role not in _SHAPES or _most_match(_SHAPES[role], layout.values(field)):
                yield field


def _most_match(pattern: str, values: Sequence[str]) -> bool:
    return 2 * sum(re.fullmatch(pattern, value) is not None for value in values) >= len(values)


class Roles:
    """The field of each role in one log, the rules that skip its lines, and the doubts about them."""

    def __init__(self, name: str, layout: Layout, options: LogOptions, *, with_time: bool) -> None:
        self._name = name
        self._layout = layout
        self._options = options
        self.doubts = list(layout.doubts)
        self.given = dict(self._given())
        """The roles that --key decides."""
        self.fields = {role: field for role in ROLES if (field := self._field(role))}
        if "object" not in self.fields:
            self._reject_for_no_object()
        objects = layout.values(self.fields["object"])
        self.has_request_lines = bool(objects) and _most_match(REQUEST_LINE, objects)
        self.has_absolute_urls = any("://" in url.partition("?")[0] for url in objects)
        self.skips = list(self._skips())
        self._settle_sizes()
        self._settle_time(with_time)
        self._settle_method()
        self._settle_host()
        self._check_objects(objects)
        self._check_status()
        self._check_query(objects)
        self._check_columns()

    def _reject(self, cause: str) -> NoReturn:
        raise InvalidInputError([Fault(self._name, cause)])

    def _given(self) -> Iterator[tuple[str, str]]:
        for role, key in self._options.keys.items():
            if field := NO_FIELD if key == NO_FIELD else self._layout.fields.named(key):
                yield role, field
            elif self._layout.needs_keys:
                self._reject(f"has no key {quoted(key)} in its first {LINES_SAMPLED} lines")

    def _field(self, role: str) -> str | None:
        if role in self.given:
            return None if self.given[role] == NO_FIELD else self.given[role]
        taken = self.given.values() if role not in ("sent", "method", "query") else ()
        return next((field for field in candidates(self._layout, role) if field not in taken), None)

    def _unused(self) -> list[str]:
        """Return the fields that have values and no role."""
        used = set(self.fields.values())
        return [name for name in self._layout.fields.names if name not in used and self._layout.values(name)]

    def _reject_for_no_object(self) -> NoReturn:
        if self._layout.kind == W3C_ROWS:
            self._reject("has no cs-uri-stem in its #Fields line, so it names no objects")
        self._reject("has no known field for the URL; name the one that holds it with --key object=KEY")

    def _skips(self) -> Iterator[tuple[str, Skip]]:
        for role in ("source", "cache"):
            rules = [skip for skip in SKIPS if skip.role == role]
            if role not in self.given:
                for skip in rules:
                    yield from ((field, skip) for field in self._layout.fields.find(skip.fields, nested=True))
            elif role in self.fields:
                field = self.fields.pop(role)
                own = [skip for skip in rules if field in self._layout.fields.find(skip.fields, nested=True)]
                yield from ((field, skip) for skip in own or (rules if role == "cache" else [IS_EDGE]))

    def _settle_sizes(self) -> None:
        """Doubt a size that is not in bytes, and let the bytes sent serve as the size if there is none."""
        if self.given.get("size") == NO_FIELD:
            self.fields = {r: field for r, field in self.fields.items() if r not in ("sent", "total")}
        for role in ("size", "sent"):
            values = self._layout.values(self.fields.get(role, ""))
            has_unit = BYTES.get(unit_of(self.fields.get(role, "")) or "", 1) > 1
            odd = [value for value in values if not (_DECIMAL if has_unit else _BYTES).match(value)]
            if odd and (2 * len(odd) >= len(values) or any(value[0].isdigit() for value in odd)):
                cause = (
                    f"has values under {quoted(self.fields[role])} that are not plain numbers of bytes; "
                    f"write them so, name another field with --key size=KEY, or give --key size={NO_FIELD}"
                )
                # In a table they are likely sizes in a spreadsheet's notation, such as 7.000 or 7 kB.
                if self._layout.kind == TABLE:
                    self._reject(cause)
                self.doubts.append(cause)
        if "size" not in self.fields and "sent" in self.fields:
            self.fields["size"] = self.fields["sent"]
        if self.fields.get("sent") == self.fields.get("size"):
            self.fields.pop("sent", None)

    def _settle_time(self, is_needed: bool) -> None:
        """Keep the date only if the time is a time of day, and let it serve as the time if there is none."""
        date = self.fields.pop("date", None)
        times = self._layout.values(self.fields.get("time", ""))
        is_time_of_day = bool(times) and is_clock(times[0])
        if date and "time" not in self.fields:
            self.fields["time"] = date
        elif date and is_time_of_day:
            self.fields["date"] = date
        elif is_time_of_day:
            del self.fields["time"]
        if is_needed and "time" not in self.fields:
            if self._layout.kind == W3C_ROWS:
                self._reject("has no date in its #Fields line; have the server log date and time")
            self._reject("has no known field for the date and time; name it with --key time=KEY")

    def _settle_method(self) -> None:
        """Find the method by its values, which nothing else has."""
        if "method" in self.fields or "method" in self.given or self.has_request_lines:
            return
        for field in self._unused():
            if _most_match(f"{_METHOD}|{REQUEST_LINE}", self._layout.values(field)):
                self.fields["method"] = field
                return

    def _settle_host(self) -> None:
        layout, host = self._layout, self.fields.get("host")
        if self._options.ignore_host:
            return
        if isinstance(layout, CommonLayout) and layout.has_other_hosts:
            self.doubts.append(
                "seems to name several hosts, whose objects are merged; "
                "say which field is the host with --log-format, or give --ignore-host"
            )
        if host and "host" in self.given:
            if (values := layout.values(host)) and _most_match(_ADDRESS, values):
                self.doubts.append(
                    f"has addresses under {quoted(host)}, which --key host puts in the ids; "
                    "if they are visitors', give --ignore-host"
                )
        elif (
            host and "object" in self.given and isinstance(layout, JsonLayout) and host != "ClientRequestHost"
        ):
            # Whoever maps the object decides what an id is, so no host is added to it unasked.
            del self.fields["host"]
            if len(set(layout.values(host))) > 1:
                self.doubts.append(
                    f"names several hosts under {quoted(host)}, whose objects are merged; "
                    "add --key host=KEY, or --ignore-host"
                )

    def _check_objects(self, objects: list[str]) -> None:
        paths = [value.partition("?")[0] for value in objects if not re.match(REQUEST_LINE, value)]
        if 2 * sum(_WHOLE_LINE.search(path) is not None for path in paths) > len(objects):
            self._reject(
                f"has whole lines, addresses or user agents under {quoted(self.fields['object'])}, which "
                "must not become ids; name the field of the URL with --key object=KEY, or use --log-format"
            )

    def _check_status(self) -> None:
        if "status" in self.fields or "status" in self.given:
            return
        for field in self._unused():
            matches = (re.match(STATUS, value) for value in self._layout.values(field))
            codes = {match[1] if match else "" for match in matches}
            if codes <= _STATUSES and codes & _COUNTED:
                cause = (
                    f"seems to have a status under {quoted(field)}, without which errors count as demand; "
                    f"give --key status=KEY, or --key status={NO_FIELD} if it has none"
                )
                if codes - _COUNTED:
                    self._reject(cause)
                self.doubts.append(cause)

    def _check_query(self, objects: list[str]) -> None:
        kept = self._options.keep_query
        if not kept or "query" in self.fields or "query" in self.given or any("?" in url for url in objects):
            return
        parameter = re.compile(rf"(?:^\??|^/.*\?|&)(?:{'|'.join(map(re.escape, kept))})=")
        for field in self._unused():
            values = self._layout.values(field)
            if any(parameter.search(value) and "://" not in value for value in values) or (
                field.rpartition(".")[2] in kept and "." in field
            ):
                self._reject(
                    f"has no query in its URLs for --keep-query, but one under {quoted(field)}; "
                    f"give --key query=KEY, or --key query={NO_FIELD} if it has none"
                )
        known = self._layout.known
        if known and "query" in known.fields and isinstance(self._layout, JsonLayout):
            # JSON may leave out an empty query, so the first lines need not have one.
            self.fields["query"] = known.fields["query"]

    def _check_columns(self) -> None:
        if self._layout.kind != TABLE:
            return
        for field in self.fields.values():
            if self._layout.fields.names.count(field) > 1:
                self._reject(f"has two columns called {quoted(field)}")
        if counts := count_field(self._layout):
            self._reject(
                f"has counts under {quoted(counts)}, so a row is not one request; "
                "give it to cacheplace import or cacheplace plan as it is"
            )


def count_field(layout: Layout) -> str | None:
    """Return the field that says how many requests a row stands for, which no log has."""
    fields = layout.fields.find(" ".join(TABLE_ROLES["trace"]["count"]), nested=False)
    return next((field for field in fields if not layout.known and set(layout.values(field)) - {"1"}), None)
