"""The user's options for reading logs."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from cacheplace.errors import Fault, InvalidInputError, raise_if_any
from cacheplace.importers.logs.formats import ROLES
from cacheplace.importers.logs.templates import parse_log_format
from cacheplace.importers.times.parser import check_date_order
from cacheplace.importers.times.span import Span, Time
from cacheplace.inputs.reading import is_unicode
from cacheplace.wording import quoted


class Condition(NamedTuple):
    """Drops the lines whose field matches a regular expression, or with `unless` all the others."""

    field: str
    pattern: str
    unless: bool


class LogOptions:
    """The arguments that `count_logs` and `Trace` share, checked."""

    def __init__(
        self,
        *,
        site: str | Callable[[Path], str] | None,
        keys: Mapping[str, str] | None,
        log_format: str | None,
        drop: Sequence[str],
        keep_query: Sequence[str],
        ignore_host: bool,
        airports: bool,
        since: Time | None,
        until: Time | None,
        date_order: str | None,
    ) -> None:
        self.site = site
        self.keys = keys or {}
        self.keep_query = _as_list(keep_query)
        self.ignore_host = ignore_host
        self.airports = airports
        raise_if_any(_option_faults(self.keys, self.keep_query, _as_list(drop), log_format or ""))
        self.template = None if log_format is None else parse_log_format(log_format)
        self.drop = _conditions(_as_list(drop))
        check_date_order(date_order)
        self.date_order = date_order
        self.span = Span.parse(since, until, date_order)

    def site_of(self, path: Path) -> str:
        """Return the site that the caller gave this file, or an empty string if there is none."""
        if self.site is None:
            return ""
        name = (self.site(path) if callable(self.site) else self.site).strip()
        if name in ("", "-") or not name.isprintable():
            raise InvalidInputError([Fault(str(path), f"cannot have {quoted(name)} for its site")])
        return name


def _as_list(values: Sequence[str]) -> list[str]:
    return [values] if isinstance(values, str) else list(values)


def _conditions(texts: list[str]) -> list[Condition]:
    """Return one condition for all the values of a field, so that `a!=1` and `a!=2` keep both."""
    patterns: defaultdict[str, list[str]] = defaultdict(list)
    for text in texts:
        field, _, value = text.partition("=")
        patterns[field].append(".*".join(map(re.escape, value.split("*"))))
    return [
        Condition(field.removesuffix("!"), "|".join(values), field.endswith("!"))
        for field, values in patterns.items()
    ]


def _option_faults(
    keys: Mapping[str, str], keep_query: list[str], drop: list[str], log_format: str
) -> Iterator[Fault]:
    for field in keys:
        if field not in ROLES:
            yield Fault("--key", f"has no field {quoted(field)}; the fields are {', '.join(ROLES)}")
    for name in keep_query:
        if not name or not name.isprintable() or {"=", "&"} & set(name):
            yield Fault("--keep-query", "takes the name of one query parameter, such as v")
    for text in drop:
        if not re.match("[^=]*[^=!]!?=", text) or not text.isprintable():
            yield Fault("--drop", f"takes FIELD=VALUE or FIELD!=VALUE, not {quoted(text)}")
    if not is_unicode(log_format):
        yield Fault("--log-format", "is not valid Unicode")
