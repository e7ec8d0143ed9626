"""The leader's state, from which another attempt can go on. It is small, and is stored as JSON."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, is_dataclass
from typing import Any, get_args, get_type_hints

import numpy as np
from pydantic import TypeAdapter

from cacheplace.arrays import Vector
from cacheplace.model.stored_names import StoredNames, by_field_name, by_stored_name, check_format
from cacheplace.optimize.distributed import stored_names
from cacheplace.optimize.distributed.shard import Snapshot
from cacheplace.optimize.distributed.stored_names import tag_of
from cacheplace.optimize.lagrangian.schedule import BoundSchedule
from cacheplace.optimize.methods.auction.effort import SearchEffort
from cacheplace.optimize.methods.auction.method import AuctionState
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion


@dataclass(frozen=True)
class Best:
    """The tag of the best placement's blobs, and the highest Lagrangian bound with its prices."""

    placement: str | None = None
    lower_bound: float = -math.inf
    prices: Vector | None = None
    # The tag of that bound's blobs, if the job asks for a proof.
    trees: str | None = None


@dataclass(frozen=True)
class SolveState:
    """A solve as it was at its last snapshot. Only `latest` may be newer."""

    num_shards: int
    snapshot: Snapshot = field(default_factory=Snapshot)
    auction: AuctionState | None = None
    # The number of steps that have changed the shards, and the gap after each iteration.
    position: int = 0
    gaps: tuple[float, ...] = ()
    # What the best fees prove alone.
    welfare: float = -math.inf
    best: Best = Best()
    latest: Best = Best()


STORED_NAMES: Mapping[type, StoredNames] = {
    SolveState: stored_names.SOLVE_STATE,
    Best: stored_names.BEST,
    AuctionState: stored_names.AUCTION_STATE,
    PriceTrustRegion: stored_names.TRUST_REGION,
    BoundSchedule: stored_names.BOUND_SCHEDULE,
    SearchEffort: stored_names.SEARCH_EFFORT,
}
_VALIDATOR = TypeAdapter(SolveState)


def dump_state(state: SolveState) -> bytes:
    """Return the state as JSON, in which an infinite number is written `Infinity`."""
    stored = {"format": stored_names.STATE_FORMAT, **_as_json(state)}
    return json.dumps(stored, default=_as_json, separators=(",", ":")).encode()


def load_state(text: bytes) -> SolveState:
    """Return a stored state. Raises `CacheplaceError` for another format, or a missing or unknown field."""
    stored = json.loads(text)
    if stored.get("kind") == "shards" and stored.get("format", 1) == 1:
        return _from_format_1(stored)
    check_format(stored.pop("format", None), stored_names.STATE_FORMAT)
    for name in ("best", "latest"):
        if isinstance(stored.get(name), dict):
            stored[name].setdefault("trees", None)
    return _VALIDATOR.validate_python(_by_field_names(SolveState, stored))


def _from_format_1(stored: dict[str, Any]) -> SolveState:
    """Keep the shards, the best placement, the bound and the fees. The search starts again from them."""

    def tag(names: list[str]) -> str | None:
        return tag_of(names[0]) if names else None

    prices = np.array(stored["proof_prices"] or stored["steering"]["prices"], np.float64)
    best = Best(tag(stored["best_placement"]), stored["proved"], prices)
    snapshot = Snapshot(best_fees=tag(stored["best_fees"]))
    return SolveState(len(stored["objects"]), snapshot, welfare=stored["welfare"], best=best, latest=best)


def _as_json(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return by_stored_name(value, STORED_NAMES[type(value)])


def _by_field_names(kind: type, stored: dict[str, Any]) -> dict[str, Any]:
    fields = by_field_name(stored, STORED_NAMES[kind])
    for name, annotation in get_type_hints(kind).items():
        for part in (annotation, *get_args(annotation)):
            if fields[name] is not None and isinstance(part, type) and is_dataclass(part):
                fields[name] = _by_field_names(part, fields[name])
    return fields
