"""Requests whose body is a `.npz` file. Each check comes before the step whose cost it bounds."""

import io
from typing import Any

from cacheplace.errors import Fault, InvalidInputError, TooLargeError, raise_if_any
from cacheplace.inputs.npz import OPTIONS, PLACEMENT
from cacheplace.inputs.npz.files import NpzReader
from cacheplace.inputs.npz.headers import ARRAY_SPECS, PLACEMENTS, check_headers
from cacheplace.inputs.npz.instance import ArrayInstance
from cacheplace.inputs.reading import decode
from cacheplace.wording import counted, quoted
from cacheplace_app.api.limits import Limits

_DIRECTORY_ENTRY = b"PK\x01\x02"
# Far more than an instance has, since an array may hold those four bytes by chance.
_MAX_MEMBERS = 50_000


def read_upload(body: bytes, limits: Limits, member: str) -> tuple[ArrayInstance, Any]:
    """Return the instance, and the JSON in this member, which is an empty mapping if there is none."""
    if body.count(_DIRECTORY_ENTRY) > _MAX_MEMBERS:
        raise InvalidInputError([Fault("the archive", f"has over {_MAX_MEMBERS:,} members")])
    reader = NpzReader(io.BytesIO(body), ARRAY_SPECS)
    raise_if_any(
        Fault(f"the member {quoted(other)}", f"does not go with this route, which reads {quoted(member)}")
        for other in (OPTIONS, PLACEMENT)
        if other != member and other in reader.sizes
    )
    check_headers(reader.headers)
    _check_sizes(reader, limits, member)
    if member == PLACEMENT and member not in reader.sizes:
        raise InvalidInputError([Fault(f"the member {quoted(member)}", "is required")])
    document = _decoded(reader.text(member), limits, member) if member in reader.sizes else {}
    return ArrayInstance(**reader.arrays()), document


def _check_sizes(reader: NpzReader, limits: Limits, member: str) -> None:
    """Check the limits from the arrays' headers, before any array is unpacked."""

    def rows(name: str) -> int:
        return reader.headers[name].shape[0] if name in reader.headers else 0

    limits.check_counts(
        caches=rows("capacity"),
        clients=rows("access_cost"),
        objects=rows("size"),
        pairs=rows("demand"),
    )
    sizes = [
        ("the unpacked archive", sum(reader.sizes.values()), "byte", "max_npz_bytes"),
        (member, reader.sizes.get(member, 0), "byte", "max_body_bytes"),
        ("retired_ids", rows("retired_ids"), "id", "max_objects"),
        *((name, rows(name), "pair", "max_demand_pairs") for name in ("placement_cost", *PLACEMENTS)),
    ]
    faults = [
        Fault(where, f"has {counted(count, noun)}, {limits.describe_limit(setting)}")
        for where, count, noun, setting in sizes
        if count > getattr(limits, setting)
    ]
    if faults:
        raise TooLargeError(faults)


def _decoded(text: bytes, limits: Limits, member: str) -> Any:
    """Return a member's decoded JSON. A fault names the member."""
    try:
        limits.check_nesting(text)
        return decode(text)
    except InvalidInputError as error:
        raise InvalidInputError(Fault(f"{member}: {place}", cause) for place, cause in error.faults) from None
