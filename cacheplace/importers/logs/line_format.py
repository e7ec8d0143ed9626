"""Builds the SQL that finds the roles of a line, from its layout and its fields."""

import re
from typing import NamedTuple

from cacheplace.importers.logs.extraction import Extractor
from cacheplace.importers.logs.formats import CLOUDFRONT, GENERIC
from cacheplace.importers.logs.layouts import COMMON_LOG, JSON_LINES, W3C_ROWS, Layout, Parameters
from cacheplace.importers.logs.options import Condition
from cacheplace.importers.logs.roles import GROUPED_DIGITS, PLAIN_SIZE, REQUEST_LINE, STATUS, Roles
from cacheplace.importers.tables.column_names import BYTES, unit_of

# A mapping or a list in place of an id would carry whatever it holds into the output.
_NOT_NESTED = """NOT (prefix(target, '{') OR prefix(target, '[') OR prefix(host, '{')
    OR named = '' AND (prefix(site, '{') OR prefix(site, '[')))"""


class LineFormat(NamedTuple):
    """SQL that reads a log's lines. It holds no user's text, which is all in `parameters`.

    Only `splits`, `query` and `key` run for each `line`. The rest runs once for the lines that share a key.
    """

    whole: str
    """Whether the line has the format's shape."""
    target: str
    query: str
    splits: tuple[str, ...] = ()
    """Columns that take a line apart. Each sees those before it."""
    key: str = "line"
    """The columns that lines are grouped by: all that the fields need, and little that varies."""
    steps: tuple[str, ...] = ()
    """Columns that take the key apart. Each sees those before it."""
    site: str | None = None
    host: str = "''"
    method: str = "'GET'"
    status: str = "'200'"
    size: str = "NULL"
    sent: str | None = None
    """The bytes sent, if they may be fewer than the size."""
    total: str = "NULL"
    range_end: str = "NULL"
    time: str | None = None
    """The line's time, as text. It is found only on request, since it keeps lines from sharing a key."""
    internal: str = "false"
    uncacheable: str = "false"
    dropped: str = "false"
    header: str = "false"
    parameters: Parameters = ()
    extractor: Extractor | None = None
    """Shortens the lines before the SQL sees them."""


NO_REQUESTS = LineFormat(
    whole="false", target="''", query="''", key="prefix(line, '#') AS remark", site="''", header="remark"
)


class Wanted(NamedTuple):
    """Which of the optional roles are needed. Each keeps some lines from sharing a key."""

    query: bool
    time: bool
    sent: bool


class _Rule(NamedTuple):
    """A regular expression for a field's value, and the member of `LineFormat` that it belongs to."""

    member: str
    field: str
    values: str
    unless: bool


def build_line_format(
    layout: Layout, roles: Roles, drops: list[tuple[str, Condition]], wanted: Wanted
) -> LineFormat:
    """Return the SQL for one log. `drops` has each condition of --drop with its field."""
    known = layout.known or GENERIC
    needed = {"query": wanted.query, "time": wanted.time, "date": wanted.time, "sent": wanted.sent}
    fields = {role: field for role, field in roles.fields.items() if needed.get(role, True)}
    members = {"source": "internal", "cache": "uncacheable"}
    rules = [_Rule(members[skip.role], field, skip.values, skip.unless) for field, skip in roles.skips]
    rules += [_Rule("dropped", field, drop.pattern, drop.unless) for field, drop in drops]
    spares = {roles.fields["size"]: roles.fields["sent"]} if "sent" in roles.fields else {}
    asked = list(dict.fromkeys([*fields.values(), *(rule.field for rule in rules)]))
    split = layout.split(asked, spares, keeps_query=wanted.query)

    cells = {role: split.cells[field] for role, field in fields.items()}
    query = _decoded(_query(cells["object"], cells.pop("query", None)), known.escapes)
    if not split.repeats:
        cells["object"] = f"string_split({cells['object']}, '?')[1]"
    if "method" in cells and " " in "".join(layout.values(fields["method"])):
        cells["method"] = f"split_part({cells['method']}, ' ', 1)"
    # A key of booleans is narrower than one of the values that they are made from.
    tests = {
        member: _any_rule(rules, member, split.cells) for member in dict.fromkeys(r.member for r in rules)
    }
    tests |= {"has_shape": split.whole} if split.whole else {}
    columns = ", ".join(
        [
            *(f"{sql} AS logged_{role}" for role, sql in cells.items()),
            *(f"({sql}) AS {name}" for name, sql in tests.items()),
        ]
    )
    logged = {role: f"logged_{role}" for role in cells}
    # A vendor's own field for the URL holds nothing else, and the common log's layout splits the line itself.
    is_url = layout.kind == COMMON_LOG or bool(layout.known and "object" not in roles.given)
    may_be_line = roles.has_request_lines or fields["object"] == "request" or not is_url
    url, method, url_steps = _request(logged, may_be_line=may_be_line)
    needs_url = roles.has_request_lines or layout.kind == COMMON_LOG or known is CLOUDFRONT
    conditions = ["has_shape"] if split.whole else []
    if needs_url:
        conditions.append("(prefix(target, '/') OR contains(target, '://') OR upper(method) <> 'GET')")
    elif may_be_line:
        # What follows a request in a whole line names the visitor.
        conditions.append("NOT contains(target, ' HTTP/')")
    if layout.kind == JSON_LINES:
        conditions.append(_NOT_NESTED)
    site = logged.get("site")
    if site and known.site_pattern and "site" not in roles.given:
        site = f"regexp_replace({site}, {_literal(known.site_pattern)}, '\\1')"
    scale = {role: BYTES.get(unit_of(field) or "", 1) for role, field in fields.items()}
    status = logged.get("status", "'200'")
    size = logged.get("size", "NULL")
    # Numbers need no tidying where they are sure to be as the server wrote them.
    is_cloudfronts_own = layout.kind == W3C_ROWS and known is CLOUDFRONT
    if not is_cloudfronts_own:
        status = status if layout.kind == COMMON_LOG else _status(status)
        size = _bytes(size, scale["size"]) if "size" in logged else size
    return LineFormat(
        extractor=split.extractor,
        parameters=(
            *split.parameters,
            *((f"rule{n}", f"(?is){rule.values}") for n, rule in enumerate(rules)),
        ),
        splits=() if split.repeats else split.steps,
        key="line" if split.repeats else columns,
        steps=(*((*split.steps, columns) if split.repeats else ()), *url_steps),
        query=query,
        whole=" AND ".join(conditions) or "true",
        target=_decoded(_with_slash(url) if known.lacks_slash else url, known.escapes),
        site=site,
        host=logged.get("host", "''"),
        method=method,
        status=status,
        size=size,
        sent=_bytes(logged["sent"], scale["sent"]) if "sent" in logged else None,
        # The total may end a Content-Range, such as "bytes 0-99/1000".
        total=_bytes("string_split(logged_total, '/')[-1]", scale["total"]) if "total" in logged else "NULL",
        # A cast that fails is slow, and most lines have no range.
        range_end="nullif(logged_range_end, '-')" if "range_end" in logged else "NULL",
        time="logged_date || ' ' || logged_time" if "date" in logged else logged.get("time"),
        internal="internal" if "internal" in tests else "false",
        uncacheable="uncacheable" if "uncacheable" in tests else "false",
        dropped="dropped" if "dropped" in tests else "false",
    )


def _literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _request(logged: dict[str, str], *, may_be_line: bool) -> tuple[str, str, tuple[str, ...]]:
    """Return the URL, the method and the columns for them. An object may be a whole request line."""
    method = logged.get("method")
    if not may_be_line:
        return "logged_object", method or "'GET'", ()
    is_line = f"if(contains(logged_object, ' '), regexp_matches(logged_object, '{REQUEST_LINE}'), false)"
    return (
        "if(is_line, split_part(logged_object, ' ', 2), logged_object)",
        method or "if(is_line, split_part(logged_object, ' ', 1), 'GET')",
        (f"{is_line} AS is_line",),
    )


def _query(url: str, field: str | None) -> str:
    """Return SQL for the query, which is in the URL or else in a field of its own."""

    def within(text: str) -> str:
        return f"regexp_extract({text}, '^[^?#]*[?]([^# ]*)', 1)"

    if field is None:
        return within(url)
    own = f"if(regexp_matches({field}, '^([A-Z]+ )?/'), {within(field)}, ltrim({field}, '?'))"
    return f"if(contains({url}, '?'), {within(url)}, {own})"


def _decoded(text: str, escapes: str) -> str:
    """Return SQL that undoes the percent-encoding of these characters."""
    plain = text
    for character in escapes:
        plain = f"replace({plain}, '%{ord(character):02X}', {_literal(character)})"
    return f"if(contains({text}, '%'), {plain}, {text})" if escapes else text


def _with_slash(path: str) -> str:
    return f"if(prefix({path}, '/') OR contains({path}, '://'), {path}, '/' || if({path} = '-', '', {path}))"


def _status(text: str) -> str:
    return f"if(strlen({text}) <= 3, {text}, nullif(regexp_extract({text}, '{STATUS}', 1), ''))"


def _bytes(text: str, scale: int) -> str:
    """Return SQL for a size. A fraction of a byte is no size, since it shows that the field is a time."""
    if scale > 1:
        return f"TRY_CAST({text} AS DOUBLE) * {scale}"
    return f"""CASE WHEN {text} = '-' THEN NULL ELSE coalesce(
        CASE WHEN NOT contains({text}, '.') THEN TRY_CAST({text} AS UBIGINT) END,
        CASE WHEN regexp_matches({text}, {_literal(PLAIN_SIZE)}) THEN TRY_CAST({text} AS UBIGINT)
            WHEN regexp_matches({text}, {_literal(GROUPED_DIGITS)})
            THEN TRY_CAST(regexp_replace({text}, '[^0-9]', '', 'g') AS UBIGINT) END) END"""


def _any_rule(rules: list[_Rule], member: str, cells: dict[str, str]) -> str:
    """Return SQL for whether a line meets a rule of this member. Only --drop takes no value for a value."""
    conditions = []
    for number, rule in enumerate(rules):
        if rule.member == member:
            cell = cells[rule.field]
            test = f"regexp_full_match(coalesce({cell}, ''), $rule{number})"
            if member != "dropped" and re.fullmatch("[a-z_|]+", rule.values):
                # Comparing a format's own plain words is faster than matching them.
                test = f"lower({cell}) IN ({', '.join(map(_literal, rule.values.split('|')))})"
            if rule.unless:
                test = f"NOT {test}" if member == "dropped" else f"NOT {test} AND {cell} <> ''"
            conditions.append(test)
    return " OR ".join(conditions)
