"""The bytes of a job's record, placement and checkpoint. Its problem and duals are the library's archives."""

import json
import zlib
from collections.abc import Mapping
from functools import cache
from typing import Any, get_args

import numpy as np
from pydantic import BaseModel
from pydantic_core import to_json

from cacheplace.arrays import Bits
from cacheplace.errors import CacheplaceError
from cacheplace.jobs import Job, JobError
from cacheplace.model.archive import pack
from cacheplace.model.outcome import Outcome
from cacheplace.model.stored_names import StoredNames, by_field_name, by_stored_name
from cacheplace.schema import (
    Certificate,
    Equilibrium,
    GlauberOptions,
    GlauberReport,
    Options,
    Progress,
    Result,
)
from cacheplace_worker.store import stored_names
from cacheplace_worker.store.records import Idempotency, Record
from cacheplace_worker.store.stored_names import FORMAT, OPTIONAL_FIELDS, Part

STORED_NAMES: Mapping[type[BaseModel], StoredNames] = {
    Record: stored_names.RECORD,
    Idempotency: stored_names.IDEMPOTENCY,
    Job: stored_names.JOB,
    JobError: stored_names.JOB_ERROR,
    Options: stored_names.OPTIONS,
    GlauberOptions: stored_names.GLAUBER_OPTIONS,
    Progress: stored_names.PROGRESS,
    Result: stored_names.RESULT,
    Certificate: stored_names.CERTIFICATE,
    Equilibrium: stored_names.EQUILIBRIUM,
    GlauberReport: stored_names.GLAUBER_REPORT,
}

# The fastest level, because a worker compresses while it could be solving.
_COMPRESSION_LEVEL = 1
_CHECKPOINT_WORD = "<i8"


def dump_record(record: Record) -> bytes:
    """Return the record as JSON, under its stored names and with the format's version."""
    return to_json({"format": FORMAT, **_by_stored_name(record)}, inf_nan_mode="null")


def load_record(text: bytes) -> Record:
    """Return a stored record. Raises `CacheplaceError` for another format, or a missing or unknown field."""
    stored = json.loads(text)
    if (found := stored.pop("format", None)) != FORMAT:
        raise CacheplaceError(f"the stored job has format {found}, and this release reads {FORMAT}")
    return Record.model_validate(_by_field_name(Record, stored))


def dump_result_parts(outcome: Outcome) -> dict[Part, bytes]:
    """Return the parts that go with a result: its placement as compressed JSON, its duals and any proof."""
    placement = zlib.compress(to_json(outcome.result.placement), _COMPRESSION_LEVEL)
    parts = {Part.PLACEMENT: placement, Part.DUALS: pack(outcome.duals)}
    return parts if outcome.proof is None else parts | {Part.PROOF: outcome.proof}


def load_placement_json(part: bytes) -> bytes:
    """Return the JSON text of a stored placement."""
    return zlib.decompress(part)


def dump_checkpoint(placement: Bits) -> bytes:
    """Return a placement's bits, compressed. Their shape is left out, since the problem has it."""
    return zlib.compress(placement.astype(_CHECKPOINT_WORD).tobytes(), _COMPRESSION_LEVEL)


def load_checkpoint(part: bytes, shape: tuple[int, ...]) -> Bits:
    """Return the placement in a stored checkpoint, for a problem whose placements have this shape."""
    return np.frombuffer(zlib.decompress(part), _CHECKPOINT_WORD).reshape(shape)


def _by_stored_name(model: BaseModel) -> dict[str, Any]:
    return {
        name: _by_stored_name(value) if isinstance(value, BaseModel) else value
        for name, value in by_stored_name(model, STORED_NAMES[type(model)]).items()
        if name not in OPTIONAL_FIELDS or value != OPTIONAL_FIELDS[name]
    }


def _by_field_name(kind: type[BaseModel], stored: dict[str, Any]) -> dict[str, Any]:
    absent = {name: OPTIONAL_FIELDS[name] for name in OPTIONAL_FIELDS.keys() & STORED_NAMES[kind].values()}
    fields = by_field_name(absent | stored, STORED_NAMES[kind])
    for name, nested_kind in _nested_models(kind).items():
        if fields[name] is not None:
            fields[name] = _by_field_name(nested_kind, fields[name])
    return fields


@cache
def _nested_models(kind: type[BaseModel]) -> dict[str, type[BaseModel]]:
    """Return the class of each field that holds a model, or may hold one."""
    return {
        name: option
        for name, field in kind.model_fields.items()
        for option in (field.annotation, *get_args(field.annotation))
        if isinstance(option, type) and issubclass(option, BaseModel)
    }
