"""The layout of a proof file, and a reader that checks it. See docs/reference/proof-format.md."""

import io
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
        *((name, "<u8") for name in ("format", *COUNTS, "routed_pairs", "splits")),
        ("scale", "<f8"),
    ]
)
SPLIT = np.dtype([("pair", "<u8"), ("source", "<u8"), ("share", "<f8")])
TREE = np.dtype([("nodes", "<u8"), ("target", "<f8")])
NODE = np.dtype([("case", "<i4"), ("cache", "<i4"), ("copy_price", "<f8")])
PRICE, SOURCE, FEE = np.dtype("<f8"), np.dtype("<u4"), np.dtype("<f4")
# No price or fee may be higher. Their products with an instance's numbers then stay within float64.
MAX_NUMBER = 1e150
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
    """An open proof of an instance with these counts. The trees are read one after another."""

    def __init__(self, file: IO[bytes], counts: dict[str, int]) -> None:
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
        self._next_node = self._position
        self._next_fee = self._position + NODE.itemsize * sum(self.trees["nodes"].tolist())

    def check_length(self, pairs_by_object: Array) -> None:
        """Refuse a file that is not just long enough for the nodes that it declares."""
        fees = sum(map(int.__mul__, self.trees["nodes"].tolist(), pairs_by_object.tolist()))
        if (expected := self._next_fee + FEE.itemsize * fees) != self._size:
            raise _refusal(f"has {self._size:,} bytes, but its trees need {expected:,}")

    def read_nodes(self, count: int) -> Array:
        """Return the nodes of the next tree. Each but the root replaces a case of an earlier one."""
        self._position = self._next_node
        nodes, self._next_node = self._take(NODE, count), self._position
        return nodes

    def read_fees(self, nodes: int, pairs: int) -> Array:
        """Return the fees of the next nodes, as node × pair, in the instance's units."""
        self._position = self._next_fee
        fees, self._next_fee = self._take(FEE, nodes * pairs), self._position
        return fees.reshape(nodes, pairs) * np.float64(self.scale)

    def check_nodes(self, batch: int = 2**16) -> None:
        """Refuse a file with a node or a fee that cannot be used, before any time goes into the bounds."""
        self._position = self._next_node
        for _ in range(0, self._next_fee - self._position, batch * NODE.itemsize):
            nodes = self._take(NODE, min(batch, (self._next_fee - self._position) // NODE.itemsize))
            _within(nodes["cache"], -1, self._counts["caches"] - 1, "a cache to branch on")
            _within(nodes["copy_price"], 0, MAX_NUMBER, "a copy price")
        while count := min(batch * NODE.itemsize, (self._size - self._position) // FEE.itemsize):
            _within(
                self._take(FEE, count),
                0,
                min(MAX_NUMBER / (self.scale or 1), float(np.finfo(FEE).max)),
                "a fee",
            )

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
