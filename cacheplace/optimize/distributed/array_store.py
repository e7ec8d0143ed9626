"""Where shards keep their arrays between rounds.

A name says what, which round wrote it and for which shard, so nothing is overwritten, and a task that is
run again finds its inputs as they were.
"""

from typing import Protocol

from cacheplace.arrays import Bits, Ints
from cacheplace.model.archive import pack_arrays, unpack_arrays
from cacheplace.model.problem import Model, frozen
from cacheplace.optimize.state.bound import Ledger, Proof
from cacheplace.optimize.subproblem.column_pool import Shortlists


class Storage(Protocol):
    """A `dict` will do."""

    def __getitem__(self, name: str, /) -> bytes: ...
    def __setitem__(self, name: str, data: bytes, /) -> None: ...


def name_of(kind: str, round: int, shard: int) -> str:
    return f"{kind}.{round}.{shard}"


class Shelf:
    def __init__(self, storage: Storage) -> None:
        self._storage = storage

    def put_model(self, name: str, model: Model) -> None:
        self._storage[name] = pack_arrays(model._asdict())

    def model(self, name: str) -> Model:
        return frozen(Model(**unpack_arrays(self._storage[name])[0]))

    def put_array(self, name: str, array: Bits | Ints) -> None:
        self._storage[name] = pack_arrays({"array": array})

    def array(self, name: str) -> Bits | Ints:
        return unpack_arrays(self._storage[name])[0]["array"]

    def put_lists(self, name: str, lists: Shortlists) -> None:
        self._storage[name] = pack_arrays(lists._asdict())

    def lists(self, name: str) -> Shortlists:
        return Shortlists(**unpack_arrays(self._storage[name])[0])

    def put_proof(self, name: str, proof: Proof) -> None:
        arrays = {"prices": proof.prices, "fees": proof.fees, **proof.ledger._asdict()}
        self._storage[name] = pack_arrays(arrays, rent=proof.rent, scale=proof.scale)

    def proof(self, name: str) -> Proof:
        arrays, notes = unpack_arrays(self._storage[name])
        ledger = Ledger._make(arrays[field] for field in Ledger._fields)
        return Proof(arrays["prices"], notes["rent"], arrays["fees"], notes["scale"], ledger)
