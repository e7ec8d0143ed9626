"""All that a solve produces."""

from typing import NamedTuple

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.model.duals import DualValues
from cacheplace.schema import Result


class Outcome(NamedTuple):
    """A result, its duals, and its proof file if one was asked for."""

    result: Result
    duals: DualValues
    proof: bytes | None = None

    def with_fields(self, **fields: object) -> "Outcome":
        """Return the same outcome with these fields of the result changed."""
        return self._replace(result=self.result.model_copy(update=fields))


def recorded_proof(proof: bytes | None) -> bytes:
    """Return a solve's proof, or raise `InvalidInputError` if it has none."""
    if proof is None:
        raise InvalidInputError([Fault("proof", "was not among the solve's options, so none was recorded")])
    return proof
