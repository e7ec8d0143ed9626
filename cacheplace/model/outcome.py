"""All that a solve produces."""

from typing import NamedTuple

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
