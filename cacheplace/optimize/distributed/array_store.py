"""Where shards and chains store their arrays, for another process to read."""

from typing import Any, Protocol

from cacheplace.arrays import Bits, Ints
from cacheplace.model.archive import pack_arrays, unpack_arrays
from cacheplace.model.stored_names import by_field_name, by_stored_name
from cacheplace.optimize.distributed.stored_names import (
    COLUMN_POOLS,
    LAGRANGIAN_ARRAYS,
    LAGRANGIAN_NOTES,
    NODES,
    OBJECT_BOUNDS,
    SINGLE_ARRAY,
    TREES,
)
from cacheplace.optimize.state.bound import LagrangianBound, ObjectBounds
from cacheplace.optimize.subproblem.column_pool import ColumnPools
from cacheplace.optimize.subproblem.recording import Nodes, Trees


class BlobStore(Protocol):
    """Bytes by name, such as a `dict`."""

    def __contains__(self, name: str, /) -> bool: ...
    def __getitem__(self, name: str, /) -> bytes: ...
    def __setitem__(self, name: str, blob: bytes, /) -> None: ...


class ArrayStore:
    """Reads and writes each kind of array as an archive in a blob store."""

    def __init__(self, blobs: BlobStore) -> None:
        self._blobs = blobs

    def put_array(self, name: str, array: Bits | Ints) -> None:
        self._blobs[name] = pack_arrays({SINGLE_ARRAY: array})

    def array(self, name: str) -> Bits | Ints:
        arrays, _ = unpack_arrays(self._blobs[name])
        return arrays[SINGLE_ARRAY]

    def put_pools(self, name: str, pools: ColumnPools) -> None:
        self._blobs[name] = pack_arrays(by_stored_name(pools, COLUMN_POOLS))

    def pools(self, name: str) -> ColumnPools:
        arrays, _ = unpack_arrays(self._blobs[name])
        return ColumnPools(**by_field_name(arrays, COLUMN_POOLS))

    def put_lagrangian(self, name: str, lagrangian: LagrangianBound) -> None:
        arrays = by_stored_name(lagrangian, LAGRANGIAN_ARRAYS)
        arrays |= by_stored_name(lagrangian.object_bounds, OBJECT_BOUNDS)
        if trees := lagrangian.trees:
            arrays |= by_stored_name(trees, TREES) | by_stored_name(trees.nodes, NODES)
        self._blobs[name] = pack_arrays(arrays, **by_stored_name(lagrangian, LAGRANGIAN_NOTES))

    def lagrangian(self, name: str) -> LagrangianBound:
        arrays, notes = unpack_arrays(self._blobs[name])
        stored: dict[str, Any] = {**arrays, **notes}
        trees = None
        if TREES["sizes"] in stored:
            nodes = Nodes(**{field: stored.pop(name) for field, name in NODES.items()})
            trees = Trees(**{field: stored.pop(name) for field, name in TREES.items()}, nodes=nodes)
        fields = by_field_name(stored, {**LAGRANGIAN_ARRAYS, **LAGRANGIAN_NOTES, **OBJECT_BOUNDS})
        object_bounds = ObjectBounds(**{field: fields.pop(field) for field in OBJECT_BOUNDS})
        return LagrangianBound(**fields, object_bounds=object_bounds, trees=trees)
