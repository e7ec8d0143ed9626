"""The names under which a distributed solve is stored.

A job that one release leaves unfinished is finished by the next, so the strings on the right are a released
format and stay. The Python names on the left can change freely.
"""

from enum import StrEnum

from cacheplace.model.stored_names import StoredNames

# The versions of the leader's state and of a chain's outcome. JSON with no version field has format 1.
STATE_FORMAT = 2
CHAIN_FORMAT = 2


class BlobKind(StrEnum):
    """What a stored value is. It is the first part of the value's name."""

    OBJECTS = "objects"
    PLACEMENT = "placement"
    POOLS = "lists"
    LAGRANGIAN = "proof"
    BEST_FEES = "fees"
    TREES = "trees"
    STATE = "campaign"
    OUTCOME = "reply"
    MESSAGE = "message"


# A tag tells the versions of a value apart. These are the tags of what is written once, and of the chains.
FIRST_TAG, CHAIN_TAG = "0", "1"


def blob_name(kind: BlobKind, tag: str, shard: int) -> str:
    return f"{kind}.{tag}.{shard}"


def tag_of(name: str) -> str:
    return name.split(".")[1]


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
# A bound has these as well if the job asks for a proof.
TREES: StoredNames = {"sizes": "tree_sizes", "target": "tree_targets"}
NODES: StoredNames = {
    "case": "node_case",
    "cache": "node_cache",
    "step": "node_step",
    "codes": "node_codes",
    "copy_price": "node_copy_price",
    "fees": "node_fees",
}
GLAUBER_STATS: StoredNames = {"threshold": "threshold", "steps": "steps", "betas": "betas"}

# `snapshot` is stored as a list, so the order of its fields is fixed.
SOLVE_STATE: StoredNames = {
    "num_shards": "shards",
    "snapshot": "snapshot",
    "auction": "auction",
    "position": "position",
    "gaps": "gaps",
    "welfare": "welfare",
    "best": "best",
    "latest": "latest",
}
BEST: StoredNames = {
    "placement": "placement",
    "lower_bound": "lower_bound",
    "prices": "prices",
    "trees": "trees",
}
AUCTION_STATE: StoredNames = {
    "schedule": "schedule",
    "phase": "phase",
    "region": "region",
    "effort": "effort",
    "has_tried_greedy": "has_tried_greedy",
    "packed_phi": "packed_phi",
}
TRUST_REGION: StoredNames = {
    "limit": "limit",
    "min_capacity_value": "min_capacity_value",
    "prices": "prices",
    "radius": "radius",
    "last_step": "last_step",
    "smoothing": "smoothing",
    "dual": "dual",
    "cost": "cost",
    "gain": "gain",
    "share_at_bound": "share_at_bound",
    "mean_step": "mean_step",
}
BOUND_SCHEDULE: StoredNames = {
    "work": "work",
    "prices": "prices",
    "work_per_gap": "work_per_gap",
    "bound": "bound",
    "subproblem_gap": "subproblem_gap",
}
SEARCH_EFFORT: StoredNames = {"level": "level", "rounding_temperature": "rounding_temperature"}
