"""Reads an nginx `log_format` or an Apache `LogFormat`, and makes a regular expression for its lines.

The expressions suit both Python and DuckDB. A user's text enters them only through `re.escape`.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, NoReturn

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.importers.logs.field_names import FieldNames
from cacheplace.importers.logs.formats import GENERIC, LogFormat

_ISO_TIME = r"\d{4}-\d\d-\d\dT\S+"
# What syslog, journalctl, Docker Compose and Kubernetes put before a line.
PREFIX = (
    r"(?:<\d+>1 \S+ \S+ \S+ \S+ \S+ (?:-|\[[^\]]*\]) "
    rf"|(?:<\d+>)?(?:[A-Z][a-z]{{2}} +\d+ [\d:.]+|{_ISO_TIME}) (?:\S+ )?\S+: +"
    rf"|(?:[\w.-]+ +\| +|\[pod/\S+\] )?(?:{_ISO_TIME} (?:std(?:out|err) F )?)?)"
)

_STRING = r""""((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'"""
_CONFIG_WORD = re.compile(rf"#.*|{_STRING}|([^\s;]+)")
_DIRECTIVE = re.compile(r"^\s*(log_format|LogFormat|CustomLog)\s", re.IGNORECASE | re.MULTILINE)
_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))")
_APACHE_FIELD = re.compile(r"%[<>]?!?[\d,]*(?:\{((?:[^{}]|\{[^{}]*\})*)\})?[<>]?(\^t[io]|[A-Za-z%])")
# Apache's letters, by the name that nginx has for the same thing.
_APACHE_NAMES = {
    **dict.fromkeys("ah", "remote_addr"),
    **dict.fromkeys("bB", "body_bytes_sent"),
    **dict.fromkeys("vV", "server_name"),
    **{"H": "server_protocol", "m": "request_method", "O": "bytes_sent", "q": "query_string"},
    **{"r": "request", "s": "status", "u": "remote_user", "U": "uri", "I": "request_length"},
}
_APACHE_PREFIXES = {"i": "http_", "o": "sent_http_", "C": "cookie_"}
_SPACES_IN_STRFTIME = {"%c": 4, "%r": 1}

# Fields of a known shape keep a line of another format from matching, and part fields that touch.
_BY_ROLE = {
    "status": r"\d{1,3}|-",
    "size": r"\d*|-",
    "sent": r"\d*|-",
    "method": r"[A-Za-z_-]*",
    "host": r"[\w.:\[\]*~-]*",
}
_BY_NAME = {
    "msec": r"\d+\.\d+",
    "time_local": r"\d+/\w+/[\d:]+(?: [-+]\d{4})?",
    "is_args": r"\??",
    "scheme": "[a-z]*",
}
_QUOTED = r'(?:[^"\\]|\\.)*'
# nginx lists upstreams and forwarded addresses with ", " or " : " between them.
_WORD_OR_LIST = r"[^ ]*(?:(?:, | : )[^ ]+)*"
_WITH_SPACES = ("user_agent", "cookie", "cache_control", "content_type", "content_range")


class Field(NamedTuple):
    """A variable of a template, and the expression for its value if its name does not decide that."""

    name: str
    pattern: str | None = None


class Template(NamedTuple):
    """The pieces of a line: each is a regular expression, with the name of its field or else None."""

    pieces: tuple[tuple[str | None, str], ...]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.pieces if name))

    def pattern(self, captured: Sequence[str]) -> str:
        """Return the expression for a line, with a group for each of these fields, in the line's order."""
        waiting = set(captured)
        parts = []
        for name, pattern in self.pieces:
            parts.append(f"({pattern})" if name in waiting else f"(?:{pattern})")
            waiting -= {name}
        # A template that ends in a field must not stop in the middle of its value.
        end = r"(?:\s|$)" if self.pieces[-1][0] else ""
        return f"^{PREFIX}{''.join(parts)}{end}"


def built_in_template(text: str, log_format: LogFormat) -> Template:
    """Return one of a known format's templates."""
    return _template(list(_nginx_parts(text)), log_format)


def parse_log_format(pasted: str) -> Template:
    """Return the template of a directive as it stands in a configuration file, or of its string alone."""
    text = _format_string(pasted.strip())
    is_apache = len(_APACHE_FIELD.findall(text)) > len(_VARIABLE.findall(text))
    parts = list(_joined_times(_apache_parts(text)) if is_apache else _nginx_parts(text))
    names = [part.name for part in parts if isinstance(part, Field)]
    if not names:
        _reject(
            "has no field such as $request or %r; put it in single quotes, so that the shell keeps each $"
        )
    return _template(parts, FieldNames(names).vendor() or GENERIC)


def _reject(cause: str) -> NoReturn:
    raise InvalidInputError([Fault("--log-format", cause)])


def _format_string(text: str) -> str:
    """Return the format without its directive, its name, its quotes and their escapes."""
    text = text.replace("\\\r\n", "").replace("\\\n", "")
    directives = list(_DIRECTIVE.finditer(text))
    if len(directives) > 1:
        _reject("has several directives; give the one that wrote these logs")
    if directives:
        words = [word for word in _CONFIG_WORD.finditer(text, directives[0].end()) if word.lastindex]
        directive = directives[0][1].lower()
        words = words[1:] if directive != "logformat" else words
        words = words[:1] if directive != "log_format" else words
        text = "".join(word[word.lastindex or 0] for word in words if not word[0].startswith("escape="))
    elif re.fullmatch(r"""(?:'[^']*'\s*)+;?|"(?:[^"\\]|\\.)* (?:[^"\\]|\\.)*";?""", text):
        text = "".join(double or single for double, single in re.findall(_STRING, text))
    return re.sub(r"""\\([t"'\\])""", lambda escape: escape[1].replace("t", "\t"), text).removesuffix(r"\n")


def _nginx_parts(text: str) -> Iterator[str | Field]:
    position = 0
    for variable in _VARIABLE.finditer(text):
        yield text[position : variable.start()]
        yield Field(variable[1] or variable[2])
        position = variable.end()
    yield text[position:]


def _apache_parts(text: str) -> Iterator[str | Field]:
    position = 0
    for field in _APACHE_FIELD.finditer(text):
        yield text[position : field.start()]
        position = field.end()
        argument, letter = field.groups()
        if letter == "%":
            yield "%"
        elif letter == "t" and argument is None:
            yield from ("[", Field("time_local"), "]")
        elif letter == "t":
            spaces = argument.count(" ") + sum(n * argument.count(c) for c, n in _SPACES_IN_STRFTIME.items())
            yield Field("time", r"\S+?" + r" +\S+?" * spaces)
        elif argument and letter not in "ahpPT":
            yield Field(_APACHE_PREFIXES.get(letter, "") + re.sub(r"\W+", "_", argument.lower()))
        else:
            yield Field(_APACHE_NAMES.get(letter, f"%{letter}"))
    yield text[position:]


def _joined_times(parts: Iterator[str | Field]) -> list[str | Field]:
    """Return the parts, with one field for a time that is written in pieces, such as its zone apart."""
    joined: list[str | Field] = []
    for part in parts:
        match [*joined[-2:], part]:
            case [Field("time", str(first)), "" | "." | "," | " " | "T" as mark, Field("time", str(second))]:
                joined[-2:] = [Field("time", f"{first}{re.escape(mark)}{second}")]
            case _:
                joined.append(part)
    return joined


def _template(parts: list[str | Field], log_format: LogFormat) -> Template:
    parts = [part for part in parts if part != ""]
    names = FieldNames(part.name for part in parts if isinstance(part, Field))
    shapes = {
        name: pattern
        for role, pattern in _BY_ROLE.items()
        for known in (GENERIC, log_format)
        for name in names.find(known.fields.get(role, ""), nested=False)
        if name != "request"
    } | _BY_NAME
    pieces: list[tuple[str | None, str]] = []
    for part, following in zip(parts, [*parts[1:], ""], strict=True):
        if isinstance(part, str):
            # Some servers pad a field with spaces.
            pieces.append((None, " +".join(map(re.escape, re.split(" +", part)))))
        else:
            pieces.append((part.name, part.pattern or shapes.get(part.name) or _up_to(part.name, following)))
    return Template(tuple(pieces))


def _up_to(name: str, following: str | Field) -> str:
    """Return the expression for a field that runs up to what follows it."""
    if isinstance(following, Field):
        return r'[^\s?"]*'
    if following.startswith('"'):
        return _QUOTED
    if following[:1] not in ("", " "):
        return f"[^{re.escape(following[0])}]*"
    if name == "request":
        return r"\S+ \S+(?: HTTP/\S+)?|-"
    if name.endswith(_WITH_SPACES):
        return ".*?" if following else ".*"
    return _WORD_OR_LIST if name.startswith("upstream_") or "forwarded" in name else r"\S*"
