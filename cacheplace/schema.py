"""The documents that the library, the service and the client share."""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, ValidationInfo, field_validator
from pydantic_core import PydanticCustomError

# Only the parts are exported here. The whole documents are public as `cacheplace.Instance` and so on.
__all__ = [
    "Cache",
    "Certificate",
    "Client",
    "Equilibrium",
    "GlauberOptions",
    "GlauberReport",
    "Link",
    "Object",
]

# Φ multiplies two such numbers and adds up billions of the products, and float64 ends near 1e308.
MAX_NUMBER = 1e100
# This is far more than any network has caches, and is exact in both int64 and float64.
MAX_COPIES = 10**9

Id = Annotated[str, Field(strict=True, min_length=1)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0, le=MAX_NUMBER)]
Size = Annotated[float, Field(strict=True, allow_inf_nan=False, gt=0, le=MAX_NUMBER)]
Beta = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0)]
Price = Annotated[float, Field(allow_inf_nan=False, ge=0)]
Placement = dict[str, list[str]]
GivenPlacement = dict[str, Annotated[list[Id], Field(fail_fast=True)]]


def _table_form(table: object) -> str:
    return "mapping" if isinstance(table, Mapping) else "matrix"


# Validation of a row stops at its first bad cell, so that a million bad cells do not make a million errors.
_MatrixRow = Annotated[list[Number | None], Field(fail_fast=True)]
_MappingRow = Annotated[dict[str, Number | None], Field(fail_fast=True)]
Table = Annotated[
    Annotated[list[_MatrixRow], Tag("matrix")] | Annotated[dict[str, _MappingRow], Tag("mapping")],
    Discriminator(_table_form),
]

Method = Literal["auto", "auction", "glauber", "exact"]
LimitKind = Literal["cache", "link"]
StopReason = Literal["optimal", "target_gap", "converged", "time_limit", "max_iterations", "cancelled"]


class InputModel(BaseModel):
    """The base of the documents that users write. An unknown field is an error."""

    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)


class OutputModel(BaseModel):
    """The base of the documents that cacheplace writes."""

    # Unknown fields are ignored, so that a client keeps working against a newer service.
    model_config = ConfigDict(use_attribute_docstrings=True)


class Cache(InputModel):
    """A place that can hold copies."""

    id: Id
    capacity: Number
    """Room, in the unit of the objects' sizes."""
    storage_cost: Number | None = None
    """The cost of holding one unit of size. 0 if left out."""
    fill_cost: Number | None = None
    """The cost of fetching one unit of size that is not in `current`. 0 if left out."""
    fill_budget: Number | None = None
    """The most size that may be added to `current`. No limit if left out."""
    max_load: Number | None = None
    """The most traffic, which is requests × size, that it may send. No limit if left out."""


class Client(InputModel):
    """A place that requests come from."""

    id: Id
    origin_cost: Number | None = None
    """The cost of one request to the origin. The instance's `origin_cost` if left out."""


class Object(InputModel):
    """Something that can be cached."""

    id: Id
    size: Size | None = None
    """1 if left out."""
    min_copies: Annotated[int, Field(strict=True, ge=0, le=MAX_COPIES)] | None = None
    """The fewest caches that must hold it. 0 if left out."""


class Link(InputModel):
    """A limit on the traffic of some routes together."""

    id: Id
    max_load: Number
    """The most traffic, which is requests × size, on all of its routes together."""
    routes: dict[str, Annotated[list[Id], Field(fail_fast=True)]]
    """For each client, the caches from which its traffic takes this link."""


class Instance(InputModel):
    """A placement problem. A table is a matrix in the order of the id lists, or `{row: {column: number}}`."""

    caches: list[Cache] = Field(min_length=1)
    clients: list[Client] | None = None
    """If left out there is one for each cache, with its id, which reaches that cache at no cost."""
    objects: Annotated[list[Object], Field(fail_fast=True)] | None = None
    """If left out, the ids in `demand`, which must then be a mapping."""
    access_cost: Table
    """Client × cache: the cost of one request. A cell that is null or left out is unreachable."""
    origin_cost: Number | None = None
    """The cost of one request to the origin. With none, the caches must serve every request."""
    demand: Table
    """Client × object: the number of requests."""
    placement_cost: Table | None = None
    """Cache × object: the cost of holding that copy."""
    current: GivenPlacement | None = None
    """What the caches hold now. It may be over capacity, and may name objects that are no longer listed."""
    pinned: GivenPlacement | None = None
    """Copies that must be there."""
    forbidden: GivenPlacement | None = None
    """Copies that must not be there."""
    links: Annotated[list[Link], Field(fail_fast=True)] | None = None
    """Limits on traffic between clients and caches. The origin has no limit."""


class GlauberOptions(InputModel):
    """Settings of the `glauber` method."""

    beta: Beta | None = None
    """Hold β, in units of 1 / cost, and return the best placement visited. Annealed if left out."""


class Options(InputModel):
    """How to solve, and when to stop."""

    method: Method = "auto"
    time_limit: float = Field(default=30, strict=True, allow_inf_nan=False, gt=0)
    """Seconds of solving, the bound included."""
    target_gap: Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0, le=1)] | None = None
    """Stop once the proven gap is at most this; 0 keeps going. If left out 0.001, or 0 for `exact`."""
    seed: int = Field(default=0, strict=True, ge=0, lt=2**63)
    max_iterations: Annotated[int, Field(strict=True, ge=1)] | None = None
    """Stop after this many rounds. With time to spare, a repeat then gives the same placement."""
    start: GivenPlacement | None = None
    """A placement to start from, repaired if it no longer fits. `current` if left out."""
    glauber: GlauberOptions | None = None
    """Settings of the `glauber` method. A fixed β is refused with any other."""
    workers: int = Field(default=1, strict=True, ge=1, le=256)
    """How many workers the job may spread over."""
    proof: bool = Field(default=False, strict=True)
    """Record a proof for `verify`. The result's bound and gap are then only what that bears out."""

    @field_validator("glauber")
    @classmethod
    def _needs_its_method(cls, glauber: GlauberOptions | None, info: ValidationInfo) -> GlauberOptions | None:
        method = info.data.get("method", "glauber")
        if glauber is not None and glauber.beta is not None and method != "glauber":
            message = 'beta needs the method "glauber", but the method is "{method}"'
            raise PydanticCustomError("wrong_method", message, {"method": method})
        return glauber


class SolveRequest(Options):
    """An instance and the options to solve it with."""

    instance: Instance


class EvaluateRequest(InputModel):
    """An instance, and a placement to measure on it."""

    instance: Instance
    placement: GivenPlacement


class Progress(OutputModel):
    """The best placement and bound so far."""

    phi: float
    lower_bound: float
    gap: float
    seconds: float


class Certificate(OutputModel):
    """The auction at the returned fees."""

    social_welfare: float
    """SW, a lower bound that anybody can recompute from the duals."""
    revenue: float
    """Rev, the sum of the best bids that fit in each cache."""
    gamma: float | None
    """Rev / (Rev + SW); null unless SW > 0 and Rev ≥ 0."""
    auction_ratio: float | None
    """1 + Rev / SW; null when `gamma` is."""
    auction_ratio_holds: bool | None
    """Whether Φ ≤ `auction_ratio` × SW for this placement; null when there is no ratio."""


class Equilibrium(OutputModel):
    """The placement as an outcome of the game among the caches."""

    is_nash: bool | None
    """Whether no cache gains by adding, dropping or exchanging one copy; null with load limits."""
    lower_bound: float | None
    """Φ less the rises in access cost if each copy alone were lost; null where that proves nothing."""


class GlauberReport(OutputModel):
    """What the Glauber chains did."""

    steps: int
    """The steps taken, by all chains together."""
    beta_min: float | None
    """The lowest β of any step; null if there was none."""
    beta_max: float | None
    beta_threshold: float | None
    """The β up to which the paper proves that the chain mixes fast; null where the proof does not apply."""
    under_threshold: bool | None
    """Whether `beta_max` is at most `beta_threshold`; null if either is."""


class Result(OutputModel):
    """A feasible placement, its cost, and the proof of how good it is."""

    method: str
    """The method that ran."""
    stopped_by: StopReason
    seconds: float
    placement: Placement | None = Field(default=None, exclude_if=lambda value: value is None)
    """The objects that each cache should hold. Absent only if the caller asked to leave it out."""
    phi: float
    """Φ, the cost of the placement, with its best routing if there are load limits."""
    total_access_cost: float
    total_placement_cost: float
    lower_bound: float
    """No feasible placement costs less."""
    gap: float
    """(`phi` − `lower_bound`) / `phi`, or 0 if `phi` is 0."""
    optimal: bool
    """Whether `gap` is at most 1e-9."""
    has_proof: bool = Field(default=False, exclude_if=lambda value: not value)
    """Whether a proof was recorded, which then bears out all of `lower_bound`. Absent if not."""
    unverified_bound: float | None = Field(default=None, exclude_if=lambda value: value is None)
    """With `proof`: a bound above `lower_bound` that the proof cannot record, such as HiGHS's."""
    certificate: Certificate
    prices: dict[str, float]
    """For each cache, about how much one more unit of capacity would lower Φ."""
    load_prices: dict[str, float] = Field(default_factory=dict, exclude_if=lambda value: not value)
    """For each cache with a `max_load`, about how much one more unit would lower Φ. Absent if none has."""
    link_prices: dict[str, float] = Field(default_factory=dict, exclude_if=lambda value: not value)
    """The same for each link. Absent if there are none."""
    equilibrium: Equilibrium
    glauber: GlauberReport | None = None
    """Null unless the solve used Glauber dynamics."""
    warnings: list[str] = Field(default_factory=list, exclude_if=lambda value: not value)
    """What went wrong without ending the solve. The plan and its bound hold. Absent if nothing did."""


class PlanPrices(OutputModel):
    """The prices that the reports take from a result. A bare placement has none."""

    prices: dict[str, float] | None = None
    load_prices: dict[str, Price] = Field(default_factory=dict)
    link_prices: dict[str, Price] = Field(default_factory=dict)


class Duals(OutputModel):
    """All that is needed to recompute the certificate."""

    fees: dict[str, dict[str, float]]
    """Client × object: the fee for one request."""
    copy_prices: dict[str, float]
    """For each object, the price of its `min_copies`; 0 if left out."""
    fill_prices: dict[str, float]
    """For each cache, the price of one unit of its `fill_budget`; 0 if left out."""
    load_prices: dict[str, float] = Field(default_factory=dict)
    """For each cache, the price of one unit of traffic; 0 if left out."""
    link_prices: dict[str, float] = Field(default_factory=dict)
    """For each link, the price of one unit of traffic; 0 if left out."""
