"""The names under which a distributed solve is stored between its rounds.

A job that one release leaves unfinished is finished by the next, so the strings on the right are a released
format and stay. The Python names on the left can change freely.
"""

from enum import StrEnum

from cacheplace.model.stored_names import StoredNames

# The version of the messages. Those with no version field have format 1 too.
FORMAT = 1


class TaskKind(StrEnum):
    """What a shard does in a round."""

    GREEDY = "fill"
    INITIAL_PRICES = "haggle"
    PRICING = "bid"
    PRICE_UPDATE = "clear"
    MEASURE_USAGE = "weigh"
    ROUNDING = "place"
    TOP_UP = "top_up"
    BOUND = "prove"
    CHAIN = "chain"


class BlobKind(StrEnum):
    """What a stored value is. It is the first part of the value's name."""

    DATA = "model"
    OBJECTS = "objects"
    PLACEMENT = "placement"
    FIRST_COLUMNS = "opening"
    POOLS = "lists"
    LAGRANGIAN = "proof"
    BEST_FEES = "fees"
    STATE = "campaign"
    TASK = "order"
    RESULT = "reply"


def blob_name(kind: BlobKind, round: int, shard: int) -> str:
    """Return the name of a value that this round wrote for this shard."""
    return f"{kind}.{round}.{shard}"


SINGLE_ARRAY = "array"
COLUMN_POOLS: StoredNames = {"copies": "copies", "cost": "cost"}
LAGRANGIAN_ARRAYS: StoredNames = {"prices": "prices", "fees": "fees"}
LAGRANGIAN_NOTES: StoredNames = {"limit_value": "rent", "scale": "scale"}
OBJECT_BOUNDS: StoredNames = {
    "by_fees": "by_fees",
    "by_branching": "by_branching",
    "value": "value",
    "copy_price": "copy_price",
}

TRUST_REGION: StoredNames = {
    "limit": "limit",
    "min_capacity_value": "least_rent",
    "prices": "prices",
    "radius": "radius",
    "last_step": "last_step",
    "smoothing": "heat",
    "dual": "dual",
    "cost": "cost",
    "gain": "gain",
    "share_at_bound": "held_back",
}
BOUND_SCHEDULE: StoredNames = {
    "work": "work",
    "work_per_gap": "patience",
    "bound": "bound",
    "subproblem_gap": "slack",
    "is_probe": "scouting",
}
SEARCH_EFFORT: StoredNames = {"level": "level", "rounding_temperature": "warmth"}
GLAUBER_STATS: StoredNames = {"threshold": "threshold", "steps": "steps", "betas": "betas"}

SHARD_TASK: StoredNames = {
    "kind": "task",
    "round": "round",
    "shard": "shard",
    "options": "options",
    "deadline": "deadline",
    "reads": "reads",
    "share": "share",
    "unpinned": "unpinned",
    "trust_region": "steering",
    "prices": "prices",
    "perturbations": "kicks",
    "effort": "zeal",
    "rounding_temperature": "warmth",
    "work_per_gap": "patience",
    "root_steps": "root_steps",
}
SHARD_RESULT: StoredNames = {
    "halted": "halted",
    "phi": "phi",
    "usage": "load",
    "wanted": "wanted",
    "prices": "prices",
    "value": "value",
    "gain": "gain",
    "bound": "bound",
    "welfare": "welfare",
    "subproblem_gap": "slack",
    "glauber_stats": "tally",
    "reason": "reason",
}
_DISTRIBUTED_SOLVE = {
    "kind": "kind",
    "options": "options",
    "deadline": "deadline",
    "round": "round",
    "reason": "reason",
    "phi": "phi",
    "lower_bound": "lower_bound",
    "objects": "objects",
    "best_placement": "best_placement",
    "best_lagrangian": "best_proof",
    "best_fees": "best_fees",
    "glauber_stats": "tally",
}
CHAIN_COORDINATOR: StoredNames = _DISTRIBUTED_SOLVE | {"chains": "chains"}
SHARD_COORDINATOR: StoredNames = _DISTRIBUTED_SOLVE | {
    "pending_steps": "agenda",
    "written": "written",
    "size_gcd": "grain",
    "sizes_differ": "sized",
    "max_feasible_cost": "ceiling",
    "pinned": "pinned",
    "wanted": "wanted",
    "trust_region": "steering",
    "schedule": "pace",
    "effort": "zeal",
    "best_rejected_density": "lost_bids",
    "bound_prices": "proof_prices",
    "best_bound": "proved",
    "welfare": "welfare",
    "extra_passes": "extra_rounds",
    "gaps": "gaps",
}
