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
from cacheplace.inputs.npz.detection import is_array_instance
from cacheplace.schema import Instance, Options, Placement

if TYPE_CHECKING:
    from cacheplace.inputs.npz.instance import ArrayInstance

# A smaller body gains too little from compression.
_MIN_GZIP_BYTES = 2**16
# A `.npz` body is sent in chunks, since httpx copies the rest of a chunk after each write to the socket.
_CHUNK_BYTES = 2**20

AnyInstance: TypeAlias = "Instance | ArrayInstance | Mapping[str, Any]"
# A body is the content, with the headers that describe it.
Body = tuple[bytes | list[memoryview], dict[str, str]]


def solve_body(instance: AnyInstance, options: Options | Mapping[str, Any]) -> Body:
    """Return the body of a request to `/solve`."""
    if is_array_instance(instance):
        return _npz_body(instance, OPTIONS, _plain(options))
    return _json_body({"instance": instance, **_plain(options)})


def evaluate_body(instance: AnyInstance, placement: Placement) -> Body:
    """Return the body of a request to `/evaluate`."""
    if is_array_instance(instance):
        return _npz_body(instance, PLACEMENT, placement)
    return _json_body({"instance": instance, "placement": placement})


def _npz_body(instance: "ArrayInstance", member: str, document: Mapping[str, Any]) -> Body:
    """Return the instance as a `.npz` file, with the document added as a JSON member."""
    instance.save(file := io.BytesIO())
    with ZipFile(file, "a") as archive:
        archive.writestr(ZipInfo(member), _encode(document))
    body = memoryview(file.getvalue())
    chunks = [body[start : start + _CHUNK_BYTES] for start in range(0, len(body), _CHUNK_BYTES)]
    return chunks, {"Content-Type": MEDIA_TYPE, "Content-Length": str(len(body))}


def _json_body(request: Mapping[str, Any]) -> Body:
    body, headers = _encode(request), {"Content-Type": "application/json"}
    if len(body) < _MIN_GZIP_BYTES:
        return body, headers
    return gzip.compress(body, compresslevel=1), headers | {"Content-Encoding": "gzip"}


def _encode(request: Mapping[str, Any]) -> bytes:
    # NaN is sent as it is, so that the service can say where it is.
    try:
        return json.dumps(request, separators=(",", ":"), default=_plain).encode()
    except (TypeError, ValueError) as error:
        raise InvalidInputError([Fault("instance", f"cannot be written as JSON: {error}")]) from None


def _plain(value: Any) -> Any:
    """Return a model, a mapping or a NumPy value as plain data.

    A field that was not set is left out, so that an older service which does not know it accepts the request.
    """
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_unset=True)
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"it holds a {type(value).__name__}")
