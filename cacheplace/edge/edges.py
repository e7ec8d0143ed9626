"""`edges.json`, which says where the origin and the caches are. No other host is ever asked for anything."""

import re
from typing import Annotated
from urllib.parse import SplitResult, urlsplit

from pydantic import AfterValidator, Field

from cacheplace.edge.ids import HOST
from cacheplace.errors import Fault, InvalidInputError
from cacheplace.schema import InputModel
from cacheplace.wording import quoted

_MACHINE = r"(?:[A-Za-z0-9_.-]+|\[[0-9A-Fa-f:.]+\])"
MAX_PORT = 65535


def _matching(pattern: str, example: str) -> AfterValidator:
    """Return a check of the whole text, which is then safe to write into a configuration file."""

    def check(text: str) -> str:
        match = re.fullmatch(pattern, text, re.ASCII)
        if not match or not 0 < int(match.groupdict().get("port") or 1) <= MAX_PORT:
            raise ValueError(f"is {quoted(text)}, but must be like {example}")
        return text

    return AfterValidator(check)


Address = Annotated[str, _matching(rf"{_MACHINE}:(?P<port>\d{{1,5}})", "127.0.0.1:8081")]
Url = Annotated[
    str, _matching(rf"https?://{_MACHINE}(:(?P<port>\d{{1,5}}))?(/[\w.~%/-]*)?", "https://example.com")
]


class Edge(InputModel):
    """One cache's addresses."""

    listen: Address
    """Where visitors ask."""
    peer: Address
    """Where the other caches ask."""
    capacity: int | None = Field(default=None, ge=0)
    """The bytes for planned copies and LRU together, if the plan is not to decide that."""


class Edges(InputModel):
    """The origin and all caches."""

    origin: Url
    caches: dict[str, Edge]
    hosts: list[Annotated[str, _matching(HOST, "cdn.example.com, in lower case")]] = Field(
        default_factory=list
    )
    """The hosts that have objects of their own at the origin. Those in a plan's ids are added."""

    @property
    def origin_url(self) -> SplitResult:
        return urlsplit(self.origin.rstrip("/"))

    def edge(self, cache: str) -> Edge:
        if cache not in self.caches:
            raise InvalidInputError([Fault("--cache", f"is {quoted(cache)}, which --edges does not list")])
        return self.caches[cache]
