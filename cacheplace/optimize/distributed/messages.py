"""Commands and replies as bytes. They are archives of plain values and arrays, and nothing is pickled."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cacheplace.model.archive import Arrays, pack_arrays, unpack_arrays
from cacheplace.model.duals import DualValues
from cacheplace.model.objective import PlacementCosts
from cacheplace.model.problem import ProblemData
from cacheplace.model.resource_layout import ResourceLayout
from cacheplace.optimize.distributed.host import Command, Replies
from cacheplace.optimize.distributed.shard import Measurement, Snapshot
from cacheplace.optimize.lagrangian.bound_pass import BoundPlan
from cacheplace.optimize.lagrangian.certificate import BidRules, Bids
from cacheplace.optimize.methods.auction.core import CorePart
from cacheplace.optimize.methods.auction.dual_newton import DualModel
from cacheplace.optimize.methods.auction.heavy_objects import HeavyStage
from cacheplace.optimize.methods.auction.online_prices import OnlinePass
from cacheplace.optimize.methods.auction.pricing import PricingEffort
from cacheplace.optimize.methods.auction.shard import BestColumns, BoundReport, Description
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion
from cacheplace.optimize.state.incumbent import CostRange
from cacheplace.optimize.subproblem.column_pool import ColumnPools

# Every class that a step takes or returns. A message lives only as long as the two attempts that exchange it,
# so these names are no stored format.
_CLASSES: list[Any] = [
    *(Command, Replies, Snapshot, Description, CostRange, ProblemData, ResourceLayout),
    *(OnlinePass, PriceTrustRegion, PricingEffort, BestColumns, DualModel, BoundPlan, BoundReport),
    *(HeavyStage, CorePart, ColumnPools, Measurement, PlacementCosts, BidRules, Bids, DualValues),
]
_CLASS_BY_NAME = {kind.__name__: kind for kind in _CLASSES}


def dump_message(message: Command | Replies) -> bytes:
    """Return the message as bytes. An array that several shards share is written once."""
    arrays: dict[str, NDArray[Any]] = {}
    encoded = _encode(message, arrays)
    return pack_arrays(arrays, message=encoded)


def load_message(archive: bytes) -> Any:
    arrays, notes = unpack_arrays(archive)
    return _decode(notes["message"], arrays)


def _encode(value: Any, arrays: dict[str, NDArray[Any]]) -> Any:
    """Return a scalar as it is, and anything else as a list of its kind and its parts."""
    if isinstance(value, np.ndarray):
        name = f"{value.ctypes.data} {value.shape} {value.strides} {value.dtype}"
        arrays[name] = value
        return ["array", name]
    if isinstance(value, dict):
        parts = list(value.items())
    elif isinstance(value, tuple):
        parts = list(value)
    elif is_dataclass(value):
        parts = [getattr(value, field.name) for field in fields(value)]
    else:
        return value.item() if isinstance(value, np.generic) else value
    return [type(value).__name__, *(_encode(part, arrays) for part in parts)]


def _decode(encoded: Any, arrays: Arrays) -> Any:
    if not isinstance(encoded, list):
        return encoded
    kind, *parts = encoded
    parts = [_decode(part, arrays) for part in parts]
    if kind == "array":
        return arrays[parts[0]]
    if kind == "dict":
        return dict(parts)
    return tuple(parts) if kind == "tuple" else _CLASS_BY_NAME[kind](*parts)
