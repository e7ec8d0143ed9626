"""Parses JSON text or plain Python data into a validated document. A fault names its place and its cause."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from cacheplace.errors import Fault, InvalidInputError, raise_if_any
from cacheplace.inputs.memory import check_json_fits
from cacheplace.wording import quoted

Document = TypeVar("Document", bound=BaseModel)
Path = tuple[str | int, ...]

TABLES = {"access_cost", "demand", "placement_cost"}
# Below these fields every key is one of the user's ids.
_KEYED_BY_ID = TABLES | {"current", "pinned", "forbidden", "start", "placement"}

# A key of this length or more is quoted in a fault's place, so that it can be truncated.
_MIN_QUOTED_KEY_LENGTH = 40

# These are the messages for pydantic's types of error.
_CAUSES = {
    "missing": "is required",
    "extra_forbidden": "is not a known field",
    "greater_than_equal": "is {value}, but must be at least {ge:g}",
    "greater_than": "is {value}, but must be above {gt:g}",
    "less_than_equal": "is {value}, but must be at most {le:g}",
    "less_than": "is {value}, but must be below {lt:g}",
    "finite_number": "is {value}, but must be a finite number",
    "float_type": "is {value}, but must be a number",
    "int_type": "is {value}, but must be a whole number",
    "string_type": "is {value}, but must be text",
    "string_unicode": "is not valid Unicode",
    "string_too_short": "must not be empty",
    "string_too_long": "is {value}, but may have at most {max_length:,} characters",
    "too_short": "must not be empty",
    "list_type": "is {value}, but must be a list",
    "dict_type": "is {value}, but must be a mapping",
    "model_type": "is {value}, but must be a mapping",
    "literal_error": "is {value}, but must be {expected}",
}


def parse(model: type[Document], source: bytes | str | Mapping[str, Any]) -> Document:
    """Validate JSON text, or a mapping, as this kind of document."""
    return validate(model, decode(source) if isinstance(source, bytes | str) else source)


def validate(model: type[Document], data: Any) -> Document:
    """Return decoded data as this kind of document, or raise `InvalidInputError`."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise InvalidInputError(map(_fault, error.errors(include_url=False))) from None


def decode(text: bytes | str) -> Any:
    """Decode JSON in UTF-8, -16 or -32. A repeated key is rejected, since one of its values would be lost."""
    check_json_fits(text)
    repeats: dict[int, tuple[dict[str, Any], str]] = {}

    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries = dict(pairs)
        if len(entries) < len(pairs):
            repeats[id(entries)] = entries, Counter(key for key, _ in pairs).most_common(1)[0][0]
        return entries

    def repeated_keys(value: Any, path: Path) -> Iterator[Fault]:
        if id(value) in repeats:
            yield Fault(_place(path), f"repeats the key {quoted(repeats[id(value)][1])}")
        if isinstance(value, dict | list):
            for key, child in value.items() if isinstance(value, dict) else enumerate(value):
                yield from repeated_keys(child, (*path, key))

    try:
        data = json.loads(text.lstrip("\ufeff") if isinstance(text, str) else text, object_pairs_hook=mapping)
        if repeats:
            raise_if_any(repeated_keys(data, ()))
        return data
    except InvalidInputError:
        raise
    except json.JSONDecodeError as error:
        cause = f"is not valid JSON: {error.msg} (line {error.lineno}, column {error.colno})"
    except UnicodeDecodeError as error:
        cause = f"is not valid {error.encoding} text (byte {error.start})"
    except RecursionError:
        cause = "is nested too deeply"
    except ValueError:
        cause = "holds a number with too many digits"
    raise InvalidInputError([Fault(_place(()), cause)])


def hide_escaped_quotes(text: bytes) -> bytes:
    """Return JSON text of the same length, in which each quote opens or closes a string."""
    return text.replace(b"\\\\", b"__").replace(b'\\"', b"__") if b"\\" in text else text


def is_unicode(text: str) -> bool:
    """Return whether the text can be encoded. JSON can spell half a surrogate pair, which cannot."""
    return text.isascii() or text.encode(errors="replace").decode() == text


def _fault(error: ErrorDetails) -> Fault:
    """Return one of pydantic's errors in the project's own words."""
    path = list(error["loc"])
    table = next((depth for depth, step in enumerate(path) if step in TABLES), None)
    if table is not None and path[table + 1 : table + 2] in (["matrix"], ["mapping"]):
        del path[table + 1]  # pydantic names the form here, if the table may have either.
    cause = _CAUSES.get(error["type"], "is not valid: {message}")
    details = {"value": quoted(error["input"]), "message": error["msg"], **error.get("ctx", {})}
    return Fault(_place(tuple(path)), cause.format(**details))


def _place(path: Path) -> str:
    """Return a path into a document as text, such as `caches[0].capacity`."""
    # A fault reads the same whether the instance came alone or inside a request.
    if len(path) > 1 and path[0] == "instance":
        path = path[1:]
    text = ""
    among_ids = False
    for step in path:
        is_name = isinstance(step, str) and step.isidentifier() and len(step) < _MIN_QUOTED_KEY_LENGTH
        text += f".{step}" if is_name and not among_ids else f"[{quoted(step)}]"
        among_ids |= step in _KEYED_BY_ID
    return text.removeprefix(".") or "the document"
