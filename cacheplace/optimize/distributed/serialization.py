"""Messages as JSON with a format version, under the names in `stored_names.py`."""

import json
from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any, TypeVar, get_args

import numpy as np

from cacheplace.model.stored_names import StoredNames, by_field_name, by_stored_name, check_format
from cacheplace.optimize.distributed import stored_names
from cacheplace.optimize.distributed.chains import ChainCoordinator
from cacheplace.optimize.distributed.coordinator import ShardCoordinator
from cacheplace.optimize.distributed.messages import Message, ShardResult, ShardTask
from cacheplace.optimize.distributed.solve_state import DistributedSolve
from cacheplace.optimize.lagrangian.schedule import BoundSchedule
from cacheplace.optimize.methods.auction.effort import SearchEffort
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion
from cacheplace.optimize.state.glauber_stats import GlauberStats
from cacheplace.schema import Options

SomeMessage = TypeVar("SomeMessage", bound=Message)

STORED_NAMES: Mapping[type, StoredNames] = {
    ShardTask: stored_names.SHARD_TASK,
    ShardResult: stored_names.SHARD_RESULT,
    ShardCoordinator: stored_names.SHARD_COORDINATOR,
    ChainCoordinator: stored_names.CHAIN_COORDINATOR,
    PriceTrustRegion: stored_names.TRUST_REGION,
    BoundSchedule: stored_names.BOUND_SCHEDULE,
    SearchEffort: stored_names.SEARCH_EFFORT,
    GlauberStats: stored_names.GLAUBER_STATS,
}


def dump_message(message: Message) -> bytes:
    """Return the message as JSON, in which an infinite number is written `Infinity`."""
    fields = {"format": stored_names.FORMAT, **_as_json(message)}
    return json.dumps(fields, default=_as_json, separators=(",", ":")).encode()


def load_message(kind: type[SomeMessage], text: bytes) -> SomeMessage:
    """Return a stored message. Raises `CacheplaceError` for another format, or a missing or unknown field."""
    return _validate(kind, _read(text))


def load_state(text: bytes) -> DistributedSolve:
    """Return the stored state of a distributed solve, of whichever kind it is."""
    stored = _read(text)
    if stored.get("kind") == "chains":
        return _validate(ChainCoordinator, stored)
    return _validate(ShardCoordinator, stored)


def _as_json(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Options):
        return value.model_dump(mode="json")
    return by_stored_name(value, STORED_NAMES[type(value)])


def _read(text: bytes) -> dict[str, Any]:
    stored: dict[str, Any] = json.loads(text)
    check_format(stored.pop("format", 1), stored_names.FORMAT)
    return stored


def _validate(kind: type[SomeMessage], stored: dict[str, Any]) -> SomeMessage:
    fields = by_field_name(stored, STORED_NAMES[kind])
    for name, value in fields.items():
        annotation = kind.model_fields[name].annotation
        for part in (annotation, *get_args(annotation)):
            if value is not None and isinstance(part, type) and is_dataclass(part):
                fields[name] = by_field_name(value, STORED_NAMES[part])
    return kind.model_validate(fields)
