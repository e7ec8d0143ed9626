"""The errors that cacheplace raises, worded so that a user can act on them."""

from collections.abc import Iterable
from itertools import islice
from typing import Literal, NamedTuple

# An error lists at most this many faults, so that its message stays readable.
MAX_FAULTS = 10

SolveErrorCode = Literal["infeasible", "no_placement_found", "too_large"]


class CacheplaceError(Exception):
    """The base of every error that cacheplace raises on purpose."""


class Fault(NamedTuple):
    """One thing that is wrong with the input. Its `place` and its `cause` together make a sentence."""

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
    """The input is beyond a limit of the service, or cannot fit in memory."""


class SolveError(CacheplaceError):
    """The instance is valid, but there is no placement to return."""

    def __init__(self, code: SolveErrorCode, detail: str) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail

    def __str__(self) -> str:
        return self.detail


def raise_if_any(faults: Iterable[Fault]) -> None:
    """Raise `InvalidInputError` with the first few of these faults, if there are any."""
    error = InvalidInputError(faults)
    if error.faults:
        raise error
