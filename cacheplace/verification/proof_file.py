"""The layout of a proof file, and a reader that checks it. See docs/reference/proof-format.md."""

import io
from collections.abc import Iterator
from itertools import accumulate
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cacheplace.errors import Fault, InvalidInputError

Array = NDArray[Any]

MAGIC = b"cacheplace proof"
FORMAT = 1
COUNTS = ("caches", "clients", "links", "objects", "pairs")
HEADER = np.dtype(
    [
        ("magic", "S16"),
        *((name, "<u8") for name in ("format", *COUNTS, "routed_pairs", "splits", "copy_prices")),
        ("scale", "<f8"),
    ]
)
SPLIT = np.dtype([("pair", "<u8"), ("source", "<u8"), ("share", "<f8")])
TREE = np.dtype([("nodes", "<u8"), ("target", "<f8")])
NODE = np.dtype([("case", "<i4"), ("cache", "<i4"), ("step", "<f4")])
PRICE, SOURCE, FEE, CODE = map(np.dtype, ("<f8", "<u4", "<f4", "i1"))
# No price or scale may be higher than the first, and no fee or step than the second. No product overflows
# then.
MAX_NUMBER, MAX_SINGLE = 1e120, 1e30
# So many numbers are checked at a time.
BATCH = 2**18
# A file may have this many bytes, and so many more for each demand pair, object and limit. The solver keeps
# well within that, and it bounds the time that a file from a stranger can take.
BASE_BYTES, BYTES_PER_ITEM = 2**26, 128


class Prices(NamedTuple):
    """The first three are by cache, and the last by link."""

    capacity: Array
    fill: Array
    load: Array
    link: Array


class ProofReader:
    """An open proof of an instance with these counts, and so many demand pairs for each object.

    All of it is checked at once, before any time goes into bounds. The trees are then read one after another.
    """

    def __init__(self, file: IO[bytes], counts: dict[str, int], pairs: list[int]) -> None:
        self._file, self._counts = file, counts
        self._size, self._position = file.seek(0, io.SEEK_END), 0
        header = self._read_header()
        caches = counts["caches"]
        self.scale = float(_within(header["scale"], 0, MAX_NUMBER, "a scale"))
        prices = _within(self._take(PRICE, 3 * caches + counts["links"]), 0, MAX_NUMBER, "a price")
        self.prices = Prices(*np.split(prices, [caches, 2 * caches, 3 * caches]))

        if header["routed_pairs"] not in (0, counts["pairs"]):
            raise _refusal("routes only some of the demand pairs")
        self.sources = _within(self._take(SOURCE, header["routed_pairs"]), 0, caches, "a source")
        self.splits = self._take(SPLIT, header["splits"])
        _within(self.splits["pair"], 0, len(self.sources) - 1, "a split pair")
        _within(self.splits["source"], 0, caches, "a source")
        _within(self.splits["share"], 0, 1, "a share")

        self.trees = self._take(TREE, counts["objects"])
        _within(self.trees["nodes"], 0, self._size, "a count of nodes")
        _within(self.trees["target"], 0, np.finfo(float).max, "a target")
        self._check_trees(self.trees["nodes"].tolist(), pairs, int(header["copy_prices"]))

    def read_root(self, count: int, pairs: int) -> tuple[Array, Array, Array]:
        """Return the nodes of the next tree, their copy prices, and the root's fees."""
        copy_prices = self._next(PRICE, count) if self._has_copy_prices else np.zeros(count)
        return self._next(NODE, count), copy_prices, self._next(FEE, pairs)

    def read_fees(self, root_fees: Array, steps: Array) -> Array:
        """Return the fees of the next nodes, which have these steps, as node × pair."""
        codes = self._next(CODE, len(steps) * len(root_fees)).astype(np.float32)
        codes = codes.reshape(len(steps), len(root_fees))
        fees: Array = np.maximum(root_fees + steps[:, None] * (codes * np.abs(codes)), 0)
        return fees

    def _check_trees(self, nodes: list[int], pairs: list[int], copy_prices: int) -> None:
        if copy_prices not in (0, sum(nodes)):
            raise _refusal("has copy prices for only some of its nodes")
        self._has_copy_prices = copy_prices > 0
        fees = sum(each for count, each in zip(nodes, pairs, strict=True) if count)
        codes = sum(map(int.__mul__, nodes, pairs)) - fees
        lengths = {NODE: sum(nodes), PRICE: copy_prices, FEE: fees, CODE: codes}
        *starts, end = accumulate((kind.itemsize * n for kind, n in lengths.items()), initial=self._position)
        if end != self._size:
            raise _refusal(f"has {self._size:,} bytes, but its trees need {end:,}")
        self._next_position = dict(zip(lengths, starts, strict=True))
        for batch in self._batches(NODE, sum(nodes)):
            _within(batch["cache"], -1, self._counts["caches"] - 1, "a cache to branch on")
            _within(batch["step"], 0, MAX_SINGLE, "a step")
        for batch in self._batches(PRICE, copy_prices):
            _within(batch, 0, MAX_NUMBER, "a copy price")
        for batch in self._batches(FEE, fees):
            _within(batch, 0, MAX_SINGLE, "a fee")

    def _batches(self, dtype: np.dtype[Any], count: int) -> Iterator[Array]:
        return (self._take(dtype, min(BATCH, count - done)) for done in range(0, count, BATCH))

    def _next(self, dtype: np.dtype[Any], count: int) -> Array:
        """Return the next entries of the section that has this type."""
        self._position = self._next_position[dtype]
        entries, self._next_position[dtype] = self._take(dtype, count), self._position
        return entries

    def _read_header(self) -> Any:
        self._file.seek(0)
        if self._file.read(len(MAGIC)) != MAGIC:
            raise _refusal("is not a proof file; `solve --proof` writes one")
        [header] = self._take(HEADER, 1)
        if header["format"] != FORMAT:
            raise _refusal(f"has format {header['format']}, but this release reads {FORMAT}")
        for name in COUNTS:
            if header[name] != self._counts[name]:
                raise _refusal(f"is for {header[name]:,} {name}, but the instance has {self._counts[name]:,}")
        if self._size > (most := BASE_BYTES + BYTES_PER_ITEM * sum(self._counts.values())):
            raise _refusal(f"has {self._size:,} bytes, but one for this instance may have at most {most:,}")
        return header

    def _take(self, dtype: DTypeLike, count: int) -> Array:
        length = np.dtype(dtype).itemsize * int(count)
        self._file.seek(self._position)
        if length > self._size - self._position or len(content := self._file.read(length)) < length:
            raise _refusal(f"ends after {self._size:,} bytes, before all that it declares")
        self._position += length
        return np.frombuffer(content, dtype)


def _within(numbers: Array, low: float, high: float, noun: str) -> Array:
    """Return the numbers, or refuse the file if one is outside this range or is not a number."""
    if numbers.size and not low <= numbers.min().item() <= numbers.max().item() <= high:
        raise _refusal(f"has {noun} that is not between {low:g} and {high:g}")
    return numbers


def _refusal(cause: str) -> InvalidInputError:
    return InvalidInputError([Fault("the proof", cause)])
