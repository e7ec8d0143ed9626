"""The reports on a plan. A figure that would be infinite is null."""

from typing import Literal

from pydantic import Field

from cacheplace.reports.table import Report
from cacheplace.schema import LimitKind, OutputModel, Placement

Source = Literal["local", "cache", "origin", "unserved"]
Rule = Literal[
    "capacity", "fill_budget", "pinned", "forbidden", "min_copies", "unserved", "unknown_object", "max_load"
]
Verdict = Literal[
    "pinned", "held", "forbidden", "too_large", "no_gain", "would_help", "outbid", "fill_budget", "no_room"
]


class Change(OutputModel):
    """One fetch or eviction."""

    cache: str
    step: int
    """Its place in this cache's order, from 1."""
    round: int
    """The stage of the whole fill, from 1. The order is at its best if the caches keep to the same round."""
    action: Literal["fetch", "evict"]
    object: str
    size: float | None
    """Null for an object that has left the catalogue."""
    value: float | None
    """What the copy saves in that round, less its cost; null if some requests have no other source."""
    reason: Literal["pinned", "min_copies", "only_source", "saving", "retired", "forbidden", "displaced"]
    stored: float
    """The size that the cache holds after this step."""


class Changes(Report[Change]):
    """The steps from `current` to the plan, cache by cache, in the order to take them."""

    fetches: int
    evictions: int
    fetched: float
    """The size of the fetches."""
    evicted: float
    """The size of the evictions, without objects that have left the catalogue."""


class Route(OutputModel):
    """Where one client gets one object. Under load limits, a pair that is split has a row for each source."""

    client: str
    object: str
    requests: float
    """The requests that take this route."""
    source: Source
    cache: str | None
    """Null unless `source` is `local` or `cache`."""
    cost: float | None
    """The cost of one request; null if it is unserved."""
    fallback: Source
    """Where to go if `source` is down."""
    fallback_cache: str | None
    fallback_cost: float | None
    share: float = 1
    """The part of the pair's requests that take this route."""


class Routing(Report[Route]):
    """A page of routes, by client and then by object."""

    total: int
    """The rows on all pages together."""
    offset: int


class PlannedCopy(OutputModel):
    """A copy that a cache is to hold."""

    object: str
    size: float
    siblings: list[str]
    """A few other caches that hold it now or in the plan, the nearest first."""


class PlannedRoute(OutputModel):
    """Where a cache sends its visitors' requests for an object, or a share of them."""

    object: str
    cache: str | None
    """Null for the origin."""
    share: float


class CachePlan(Report[PlannedCopy]):
    """One cache's part of a plan. The rows are its copies: those in `current`, then the most valuable."""

    capacity: float
    evictions: list[str]
    """The objects that it gives up, the least valuable first."""
    forbidden: list[str]
    """Those of them that it must not hold."""
    routes: list[PlannedRoute]
    """Any object with no route comes from the cache's own copy, or else from the origin."""


class CacheUse(OutputModel):
    """One cache's fill and load."""

    cache: str
    capacity: float
    copies: int
    stored: float
    fill: float | None
    """`stored` / `capacity`; null if the capacity is 0."""
    fetched: float
    """The size that it adds to `current`."""
    fill_budget: float | None
    requests: float
    """The requests that it serves."""
    request_share: float
    traffic: float
    """The size that it sends: requests × size."""
    max_load: float | None = None


class LimitUse(OutputModel):
    """The traffic of a cache or a link, against its limit."""

    kind: LimitKind
    id: str
    max_load: float
    traffic: float
    use: float | None
    """`traffic` / `max_load`; null if the limit is 0."""
    binds: bool
    """Whether the traffic has reached the limit."""


class Shares(OutputModel):
    """The shares of all requests, by where they are served."""

    local: float
    other_cache: float
    origin: float
    unserved: float


class Comparison(OutputModel):
    """Another placement, measured on the same instance."""

    phi: float | None
    """Null if it leaves a request unserved."""
    saving: float | None
    """Its Φ less the plan's; null if either is."""
    saving_share: float | None
    """`saving` as a share of its Φ."""
    feasible: bool
    """If false, it may cost less than any plan that keeps the rules."""
    broken_rules: dict[Rule, int]
    """How many times it breaks each rule."""
    unserved_requests: float


class Summary(Report[CacheUse]):
    """What a plan costs, who serves the requests, and how it compares."""

    phi: float | None
    """Φ; null if a request goes unserved."""
    total_access_cost: float | None
    total_placement_cost: float
    requests: float
    unserved_requests: float
    mean_cost: float | None
    """`total_access_cost` / `requests`; null if a request goes unserved, or there are none."""
    shares: Shares
    current: Comparison | None
    """Changing nothing. Null if `current` is empty."""
    most_requested: Comparison
    """Each cache keeping what its own clients request most."""
    limits: list[LimitUse] = Field(default_factory=list)
    """Each cache that has a `max_load`, and then each link."""


class Violation(OutputModel):
    """One broken rule."""

    rule: Rule
    detail: str
    """The same in a sentence."""
    cache: str | None = None
    object: str | None = None
    client: str | None = None
    amount: float | None = None
    """The size stored or fetched, the copies, the requests unserved, or the traffic that finds no room."""
    limit: float | None = None
    """The capacity, the fill budget, `min_copies` or `max_load`."""
    link: str | None = None


class Evaluation(Summary):
    """The summary of any placement, with the rules that it breaks."""

    feasible: bool
    violations: list[Violation]
    """The first 100 of each rule."""
    violation_count: int
    """All of them, listed or not."""
    retired: Placement
    """Objects that `current` names but the catalogue does not. They count as evicted."""


class Failure(OutputModel):
    """The loss of one cache, with no copy moved to make up for it. Load limits still hold."""

    cache: str
    requests: float
    """The requests that it serves, which the next three share out."""
    to_other_caches: float
    to_origin: float
    unserved_requests: float
    access_cost_rise: float
    """Over the requests that are still served."""
    phi_rise: float | None
    """`access_cost_rise` less the cost of the cache's copies; null if a request goes unserved."""


class Failures(Report[Failure]):
    """The caches, the worst to lose first."""

    phi: float | None
    """Φ with every cache up."""


class Bid(OutputModel):
    """What one object is worth in one cache, given its other copies."""

    cache: str
    held: bool
    verdict: Verdict
    requests: float
    """The requests that the copy serves, or would take over."""
    saving: float | None
    """The access cost that the copy saves, or would; null if some requests have no other source."""
    copy_cost: float
    bid: float | None
    """(`saving` − `copy_cost`) / size."""
    price: float | None
    """The cache's price for one unit of size; null if the plan has no prices."""


class Explanation(Report[Bid]):
    """One object: its copies, and then the other caches, the nearest miss first."""

    object: str
    size: float
    requests: float
    min_copies: int
    held_by: list[str]


class DiskPrice(OutputModel):
    """What more room is worth in one cache."""

    rank: int
    cache: str
    price: float
    """About how much one more unit of capacity would lower Φ."""
    capacity: float
    stored: float
    fetched: float
    fill_budget: float | None


class BandwidthPrice(LimitUse):
    """What more bandwidth is worth at one cache or link."""

    price: float
    """About how much one more unit of `max_load` would lower Φ."""


class DiskRanking(Report[DiskPrice]):
    """The caches, the best place for more disk first."""

    bandwidth: list[BandwidthPrice] = Field(default_factory=list)
    """The load limits, the best place for more bandwidth first."""


class Verification(OutputModel):
    """A plan's figures, recomputed from the instance and the proof."""

    feasible: bool
    phi: float | None
    """Null if a request goes unserved."""
    lower_bound: float
    """No feasible plan costs less."""
    gap: float | None
    """Null unless the plan is feasible."""
    faults: list[str] = Field(default_factory=list, exclude_if=lambda value: not value)
    """The rules that the plan breaks, or its figures that are not borne out. Absent if it is verified."""
