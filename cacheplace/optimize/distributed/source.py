"""Where a process gets the objects of its shards, without having to hold those of any other."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from cacheplace.arrays import Floats, Ints
from cacheplace.model.archive import ArchiveReader, unpack
from cacheplace.model.chunks import CHUNK_OBJECTS
from cacheplace.model.problem import (
    NETWORK_FIELDS,
    Problem,
    ProblemData,
    concatenated_ranges,
    frozen,
    new_problem_data,
    select_objects,
)
from cacheplace.model.resources import Resources
from cacheplace.model.stored_names import LOAD_DATA, PROBLEM, PROBLEM_DATA, by_field_name

# The fields that are the entries of a CSR table, each with the field that has its row pointers.
_ENTRIES = {
    "client": "demand_indptr",
    "rate": "demand_indptr",
    "placement_cost_cache": "placement_cost_indptr",
    "placement_cost": "placement_cost_indptr",
}


class Outline(NamedTuple):
    """What every process knows of the whole problem."""

    # All the ids, with data that has the network and no objects.
    problem: Problem
    resources: Resources
    size: Floats
    demand_indptr: Ints
    has_current: bool
    has_start: bool

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Return the problem's outline. No entry of its demand or its placement costs is read."""
        data = problem.data
        network = select_objects(data, np.arange(0))
        return cls(
            problem=replace(problem, data=network),
            resources=replace(Resources.of(data), data=network),
            size=data.size,
            demand_indptr=data.demand_indptr,
            has_current=bool(data.current.any()),
            has_start=bool(data.start.any()),
        )


class ObjectSource(Protocol):
    """A problem from which shards can be read."""

    outline: Outline

    def select(self, shards: Sequence[Ints]) -> list[ProblemData]:
        """Return the data of each of these sorted lists of objects."""

    def whole(self) -> ProblemData:
        """Return the data of all the objects."""


def open_source(archive: bytes) -> ObjectSource:
    """Return the source of a packed problem. One with load limits is unpacked whole, to be routed."""
    if set(LOAD_DATA.values()) & set(ArchiveReader(archive).names):
        return MemorySource(unpack(Problem, archive))
    return ArchiveSource(archive)


class MemorySource:
    """A problem that this process holds already."""

    def __init__(self, problem: Problem) -> None:
        self.outline = Outline.of(problem)
        self._data = problem.data

    def select(self, shards: Sequence[Ints]) -> list[ProblemData]:
        return [select_objects(self._data, objects) for objects in shards]

    def whole(self) -> ProblemData:
        return self._data


class ArchiveSource:
    """A packed problem with no load limits. Its demand is unpacked in chunks, and only a part is kept."""

    def __init__(self, archive: bytes) -> None:
        self._reader = ArchiveReader(archive)
        by_field_name(dict.fromkeys(self._reader.names), PROBLEM_DATA)
        fields: dict[str, Any] = {}
        for field, array in zip(PROBLEM_DATA, self._reader.arrays(), strict=False):
            if field in _ENTRIES:
                break
            fields[field] = array.read()
        unread = {field: np.zeros(0) for field in PROBLEM_DATA if field not in fields}
        unread |= {"client": np.zeros(0, np.uint32), "placement_cost_cache": np.zeros(0, np.uint32)}
        fields |= unread | {"placement_cost_indptr": np.zeros_like(fields["demand_indptr"])}
        data = new_problem_data(**fields)
        self.outline = Outline.of(Problem(**by_field_name(self._reader.notes, PROBLEM), data=data))

    def select(self, shards: Sequence[Ints]) -> list[ProblemData]:
        parts: list[dict[str, Any]] = [{} for _ in shards]
        indptrs: dict[str, Ints] = {}
        for field, array in zip(PROBLEM_DATA, self._reader.arrays(), strict=True):
            if field in _ENTRIES:
                indptr = indptrs[_ENTRIES[field]]
                selections = [np.empty(part[_ENTRIES[field]][-1], array.dtype) for part in parts]
                for first, last in pairwise([*range(0, len(indptr) - 1, CHUNK_OBJECTS), len(indptr) - 1]):
                    entries = array.read_next(int(indptr[last] - indptr[first]))
                    for objects, part, selection in zip(shards, parts, selections, strict=True):
                        start, end = np.searchsorted(objects, [first, last])
                        own = selection[part[_ENTRIES[field]][start] : part[_ENTRIES[field]][end]]
                        own[:] = _rows_of(entries, indptr[first : last + 1], objects[start:end] - first)
            elif field in _ENTRIES.values():
                indptrs[field] = array.read()
                lengths = np.diff(indptrs[field])
                selections = [np.r_[0, lengths[objects].cumsum()] for objects in shards]
            elif field in NETWORK_FIELDS:
                array.read()
                continue
            else:
                whole = array.read()
                selections = [_rows_or_zeros(whole, objects) for objects in shards]
            for part, selection in zip(parts, selections, strict=True):
                part[field] = selection
        network = self.outline.problem.data
        return [frozen(network._replace(**part, request_size=part["size"])) for part in parts]

    def whole(self) -> ProblemData:
        return self.select([np.arange(len(self.outline.size))])[0]


def _rows_or_zeros(array: NDArray[Any], rows: Ints) -> NDArray[Any]:
    """Return these rows. Most rules are all zeros, which take no memory as long as nothing writes them."""
    return array[rows] if array.any() else np.zeros((len(rows), *array.shape[1:]), array.dtype)


def _rows_of(entries: NDArray[Any], indptr: Ints, rows: Ints) -> NDArray[Any]:
    """Return the entries of these rows, from a stretch of a CSR table that starts at indptr[0]."""
    return entries.take(concatenated_ranges(indptr[rows] - indptr[0], indptr[rows + 1] - indptr[0]))
