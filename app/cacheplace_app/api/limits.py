"""The limits on what the service accepts. The library is limited only by memory."""

import json
from collections.abc import Iterable
from itertools import chain
from typing import TYPE_CHECKING

from pydantic import BaseModel, Field

from cacheplace.errors import Fault, InvalidInputError, TooLargeError, raise_if_any
from cacheplace.inputs.reading import hide_escaped_quotes
from cacheplace.wording import counted, figure, quoted
from cacheplace_worker.environment import variable

if TYPE_CHECKING:
    from cacheplace.model.problem import Problem

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_ONE_KIND_OF_BRACKET = bytes.maketrans(b"{}", b"[]")


class Limits(BaseModel, frozen=True, use_attribute_docstrings=True):
    """The limits on a request. Each check raises an `InvalidInputError` that names the setting."""

    max_body_bytes: int = Field(default=384 * 2**20, ge=1)
    """The largest JSON body, as it is sent."""
    max_npz_bytes: int = Field(default=1536 * 2**20, ge=1)
    """The largest `.npz` body, both as it is sent and unpacked."""
    max_nesting: int = Field(default=16, ge=4, le=100)
    """The most lists and mappings of a JSON body inside each other. A request needs 4, or 6 with links."""
    max_id_length: int = Field(default=2048, ge=1)
    """The most characters in an id."""
    max_caches: int = Field(default=2000, ge=1)
    max_clients: int = Field(default=100_000, ge=1)
    max_objects: int = Field(default=2_000_000, ge=1)
    max_links: int = Field(default=2000, ge=0)
    """The most links. The solver holds tables with a cell for each two of them."""
    max_demand_pairs: int = Field(default=60_000_000, ge=1)
    """The most cells of `demand` that are above 0."""
    max_access_cells: int = Field(default=20_000_000, ge=1)
    """The most clients × caches. That table is dense in memory, however few of its cells are given."""
    max_placement_cells: int = Field(default=1_000_000_000, ge=1)
    """The most objects × caches. Every placement in memory has a bit for each."""
    max_time_limit: float = Field(default=86_400, gt=0, allow_inf_nan=False)
    """The longest `time_limit`, in seconds."""

    def check_counts(self, *, caches: int, clients: int, objects: int, pairs: int) -> None:
        """Check an instance's size from its counts alone, before anything is allocated."""
        many_caches = counted(caches, "cache")
        many_clients = counted(clients, "client")
        many_objects = counted(objects, "object")
        faults = [
            Fault("the instance", f"has {what}, {self.describe_limit(name)}")
            for name, count, what in (
                ("max_caches", caches, many_caches),
                ("max_clients", clients, many_clients),
                ("max_objects", objects, many_objects),
                ("max_demand_pairs", pairs, counted(pairs, "demand pair")),
                (
                    "max_access_cells",
                    clients * caches,
                    _describe_table(many_clients, many_caches, clients * caches),
                ),
                (
                    "max_placement_cells",
                    objects * caches,
                    _describe_table(many_objects, many_caches, objects * caches),
                ),
            )
            if count > getattr(self, name)
        ]
        if faults:
            raise TooLargeError(faults)

    def check_ids(self, noun: str, ids: Iterable[str]) -> None:
        """Check the length of each id. `noun` says what the ids stand for."""
        limit = self.describe_limit("max_id_length")
        raise_if_any(
            Fault(f"the {noun} id {quoted(name)}", f"has {len(name):,} characters, {limit}")
            for name in ids
            if len(name) > self.max_id_length
        )

    def check_problem(self, problem: "Problem") -> None:
        """Check what only a built problem shows: the length of its ids, and the number of its links."""
        if len(problem.link_ids) > self.max_links:
            cause = f"has {counted(len(problem.link_ids), 'link')}, {self.describe_limit('max_links')}"
            raise TooLargeError([Fault("the instance", cause)])
        self.check_ids("link", problem.link_ids)
        self.check_ids("cache", problem.cache_ids)
        self.check_ids("client", problem.client_ids)
        self.check_ids("object", chain(problem.object_ids, *problem.retired.values()))

    def check_time_limit(self, seconds: float) -> None:
        if seconds > self.max_time_limit:
            cause = f"is {figure(seconds)}, {self.describe_limit('max_time_limit')}"
            raise InvalidInputError([Fault("time_limit", cause)])

    def check_nesting(self, text: bytes) -> None:
        """Check the depth of JSON text without parsing it."""
        brackets = _brackets(text)
        for _ in range(self.max_nesting):
            brackets = brackets.replace(b"[]", b"")  # This removes the innermost level.
        if b"[]" in brackets or b"[" * (self.max_nesting + 1) in brackets:
            limit = f"{self.max_nesting} levels ({variable('max_nesting')})"
            raise InvalidInputError([Fault("the document", f"is nested deeper than the limit of {limit}")])

    def describe_limit(self, name: str) -> str:
        """Return the end of the sentence that rejects what exceeds this setting."""
        return f"but the limit is {figure(getattr(self, name))} ({variable(name)})"


def _describe_table(rows: str, columns: str, cells: int) -> str:
    return f"{rows} × {columns}, or {cells:,} cells"


def _brackets(text: bytes) -> bytes:
    """Return the brackets and braces of JSON text that are outside strings, all written as brackets."""
    if not (encoding := json.detect_encoding(text)).startswith("utf-8"):
        text = text.decode(encoding, "replace").encode()
    # Most strings hold no bracket, and go in the first step.
    marks = hide_escaped_quotes(text).translate(_ONE_KIND_OF_BRACKET, _NOT_STRUCTURE).replace(b'""', b"")
    return b"".join(marks.split(b'"')[::2])
