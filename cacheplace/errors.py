"""What can go wrong, in words that a user can act on."""

from collections.abc import Iterable
from itertools import islice
from typing import Literal, NamedTuple

MAX_FAULTS = 10

SolveErrorCode = Literal["infeasible", "no_placement_found", "too_large"]


class CacheplaceError(Exception):
    """The base of every error that cacheplace raises on purpose."""


class Fault(NamedTuple):
    """One thing that is wrong with the input: where it is, and the rest of the sentence."""

    place: str
    cause: str

    def __str__(self) -> str:
        return f"{self.place} {self.cause}".strip()


class InvalidInputError(CacheplaceError, ValueError):
    """The input cannot be used. `faults` holds the first few reasons."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = list(islice(faults, MAX_FAULTS))
        super().__init__(self.faults)

    def __str__(self) -> str:
        return "; ".join(map(str, self.faults))


class TooLargeError(InvalidInputError):
    """The input is beyond a limit of the service."""


class SolveError(CacheplaceError):
    """A valid instance for which there is no placement to return."""

    def __init__(self, code: SolveErrorCode, detail: str) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail

    def __str__(self) -> str:
        return self.detail


def refuse(faults: Iterable[Fault]) -> None:
    """Raise the first few of these faults, if there are any."""
    error = InvalidInputError(faults)
    if error.faults:
        raise error
