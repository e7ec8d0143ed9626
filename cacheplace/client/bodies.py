"""The bodies that the client sends: JSON, gzipped if it is large, or a `.npz` file."""

import gzip
import io
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias
from zipfile import ZipFile, ZipInfo

from pydantic import BaseModel

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.inputs.npz import MEDIA_TYPE, OPTIONS, PLACEMENT
from cacheplace.inputs.npz.recognising import is_arrays
from cacheplace.schema import Instance, Options, Placement

if TYPE_CHECKING:
    from cacheplace.inputs.npz.instance import ArrayInstance

_GZIP_FROM_BYTES = 2**16
_PIECE_BYTES = 2**20

AnyInstance: TypeAlias = "Instance | ArrayInstance | Mapping[str, Any]"
# The content, and the headers that describe it.
Body = tuple[bytes | list[memoryview], dict[str, str]]


def solve_body(instance: AnyInstance, options: Options | Mapping[str, Any]) -> Body:
    if is_arrays(instance):
        return _npz_body(instance, OPTIONS, _plain(options))
    return _json_body({"instance": instance, **_plain(options)})


def evaluate_body(instance: AnyInstance, placement: Placement) -> Body:
    if is_arrays(instance):
        return _npz_body(instance, PLACEMENT, placement)
    return _json_body({"instance": instance, "placement": placement})


def _npz_body(instance: "ArrayInstance", member: str, document: Mapping[str, Any]) -> Body:
    instance.save(file := io.BytesIO())
    with ZipFile(file, "a") as archive:
        archive.writestr(ZipInfo(member), _encode(document))
    body = memoryview(file.getvalue())
    # httpx would copy the rest of a whole body after each write to the socket.
    pieces = [body[start : start + _PIECE_BYTES] for start in range(0, len(body), _PIECE_BYTES)]
    return pieces, {"Content-Type": MEDIA_TYPE, "Content-Length": str(len(body))}


def _json_body(request: Mapping[str, Any]) -> Body:
    body, headers = _encode(request), {"Content-Type": "application/json"}
    if len(body) < _GZIP_FROM_BYTES:
        return body, headers
    return gzip.compress(body, compresslevel=1), headers | {"Content-Encoding": "gzip"}


def _encode(request: Mapping[str, Any]) -> bytes:
    # NaN goes as it is, so that the service can say where it is.
    try:
        return json.dumps(request, separators=(",", ":"), default=_plain).encode()
    except (TypeError, ValueError) as error:
        raise InvalidInputError([Fault("instance", f"cannot be written as JSON: {error}")]) from None


def _plain(value: Any) -> Any:
    """Models, mappings and NumPy values as plain data. What was left out stays so, for an older service."""
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_unset=True)
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"it holds a {type(value).__name__}")
