"""Decodes and validates a JSON instance, or a request with one, whose tables stay arrays throughout."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import msgspec
from msgspec import Raw

from cacheplace.inputs.json_arrays.tables import decode_table
from cacheplace.inputs.memory import check_json_fits
from cacheplace.inputs.reading import TABLES, decode, hide_escaped_quotes, validate
from cacheplace.inputs.tables import FlatTable
from cacheplace.schema import EvaluateRequest, SolveRequest

Request = TypeVar("Request", SolveRequest, EvaluateRequest)

_FIELDS = msgspec.json.Decoder(dict[str, Raw])


def decode_instance(text: bytes) -> Any:
    """Do as `decode` does, but give the instance's tables as `FlatTable`s if they are valid."""
    return _decode(text, _Decoder.instance)


def decode_request(text: bytes) -> Any:
    """Do as `decode_instance` does, for a document that has the instance as a field."""
    return _decode(text, _Decoder.request)


def validate_request(model: type[Request], document: Any) -> Request:
    """Do as `validate` does. An instance that keeps `FlatTable`s is fit only for `build_problem`."""
    instance = document.get("instance") if isinstance(document, dict) else None
    if not isinstance(instance, dict):
        return validate(model, document)
    tables = {field: table for field, table in instance.items() if isinstance(table, FlatTable)}
    # The schema would find no fault in these tables, so empty ones stand in for them.
    request = validate(model, document | {"instance": instance | {field: {} for field in tables}})
    request.instance = request.instance.model_copy(update=tables)
    return request


def _decode(text: bytes, decode_root: Callable[["_Decoder", bytes], Any]) -> Any:
    check_json_fits(text)
    with suppress(ValueError, RecursionError):
        decoder = _Decoder()
        document = decode_root(decoder, text)
        if decoder.num_strings == _count_strings(text):
            return document
        del document
    return decode(text)


class _Decoder:
    """Decodes a document's parts, and raises `ValueError` at one that it does not accept.

    msgspec keeps only the last value of a repeated key. That shows in `num_strings`, the count of the strings
    that were decoded, which is then less than the text has.
    """

    def __init__(self) -> None:
        self.num_strings = 0

    def request(self, text: bytes) -> dict[str, Any]:
        return self._mapping(text, {"instance": self.instance})

    def instance(self, text: bytes | Raw) -> dict[str, Any]:
        return self._mapping(text, dict.fromkeys(TABLES, self._table))

    def _mapping(self, text: bytes | Raw, decoders: Mapping[str, Callable[[Raw], Any]]) -> dict[str, Any]:
        fields = _FIELDS.decode(text)
        self.num_strings += len(fields)
        return {name: decoders.get(name, self._plain)(value) for name, value in fields.items()}

    def _table(self, text: Raw) -> FlatTable | None:
        if text == Raw(b"null"):
            return None
        table = decode_table(text)
        if table.keys:
            self.num_strings += len(table.lengths) + len(table.values)
        return table

    def _plain(self, text: Raw) -> Any:
        value = msgspec.json.decode(text)
        self.num_strings += _count_strings(msgspec.json.encode(value))
        return value


def _count_strings(text: bytes) -> int:
    return hide_escaped_quotes(text).count(b'"') // 2
