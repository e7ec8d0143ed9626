"""The names under which a job is stored, apart from its keys, which are in `keys.py`.

A store outlives the release that wrote it, so the strings here are a released format and stay. The Python
names on the left can change freely.
"""

from enum import StrEnum
from typing import Any

from cacheplace.model.stored_names import StoredNames

# The version in each record. It also covers what has no version of its own: the job's keys, index entries,
# placement and checkpoint.
FORMAT = 1

QUEUE_NAME = "cacheplace"
# The function name in each RQ job. Nothing here imports it, but a worker of an earlier release does.
TASK_LABEL = "worker.tasks.solve_job"
# The blob that holds a Glauber chain's checkpoint is named by this and its attempt's fencing token.
CHECKPOINT_BLOB_PREFIX = "checkpoint."


class Part(StrEnum):
    """A large value of a job, which is stored apart from its record."""

    PROBLEM = "problem"
    PLACEMENT = "placement"
    DUALS = "duals"
    PROOF = "proof"
    CHECKPOINT = "checkpoint"


class Total(StrEnum):
    """A counter of the whole store. One that has never been raised is absent."""

    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"
    LOST_ATTEMPTS = "lost_attempts"
    SOLVE_SECONDS = "solve_seconds"
    RESERVED_BYTES = "reserved_bytes"


TOTAL_BY_STATUS = {"succeeded": Total.SUCCEEDED, "failed": Total.FAILED, "cancelled": Total.CANCELLED}

RECORD: StoredNames = {
    "job": "job",
    "options": "options",
    "retention_seconds": "retention_seconds",
    "idempotency": "idempotency",
    "owner": "owner",
    "reserved_bytes": "reserved_bytes",
    "waiting_pieces": "waiting",
    "attempts": "attempts",
    "lost_attempts": "lost_attempts",
    "lost_pieces": "lost_pieces",
    "round": "round",
    "worked_seconds": "seconds",
    "counted_until": "ticked_at",
    "cancel_requested": "cancel_requested",
    "has_checkpoint": "has_checkpoint",
    "fallback_result": "draft",
}
IDEMPOTENCY: StoredNames = {"key": "key", "body": "body"}

# The public documents that a record holds. A field that is added to one changes the stored format too.
JOB: StoredNames = {
    "id": "id",
    "status": "status",
    "created_at": "created_at",
    "started_at": "started_at",
    "finished_at": "finished_at",
    "progress": "progress",
    "error": "error",
    "result": "result",
}
JOB_ERROR: StoredNames = {"code": "code", "detail": "detail"}
OPTIONS: StoredNames = {
    "method": "method",
    "time_limit": "time_limit",
    "target_gap": "target_gap",
    "seed": "seed",
    "max_iterations": "max_iterations",
    "start": "start",
    "glauber": "glauber",
    "workers": "workers",
    "proof": "proof",
}
GLAUBER_OPTIONS: StoredNames = {"beta": "beta"}
PROGRESS: StoredNames = {"phi": "phi", "lower_bound": "lower_bound", "gap": "gap", "seconds": "seconds"}
# `placement` is stored as a part.
RESULT: StoredNames = {
    "method": "method",
    "stopped_by": "stopped_by",
    "seconds": "seconds",
    "phi": "phi",
    "total_access_cost": "total_access_cost",
    "total_placement_cost": "total_placement_cost",
    "lower_bound": "lower_bound",
    "gap": "gap",
    "optimal": "optimal",
    "has_proof": "has_proof",
    "unverified_bound": "unverified_bound",
    "certificate": "certificate",
    "prices": "prices",
    "load_prices": "load_prices",
    "link_prices": "link_prices",
    "equilibrium": "equilibrium",
    "glauber": "glauber",
    "warnings": "warnings",
}
# These are left out while they have these values, as they are in all that the first release stored.
OPTIONAL_FIELDS: dict[str, Any] = {
    "warnings": [],
    "load_prices": {},
    "link_prices": {},
    "proof": False,
    "has_proof": False,
    "unverified_bound": None,
}
CERTIFICATE: StoredNames = {
    "social_welfare": "social_welfare",
    "revenue": "revenue",
    "gamma": "gamma",
    "auction_ratio": "auction_ratio",
    "auction_ratio_holds": "auction_ratio_holds",
}
EQUILIBRIUM: StoredNames = {"is_nash": "is_nash", "lower_bound": "lower_bound"}
GLAUBER_REPORT: StoredNames = {
    "steps": "steps",
    "beta_min": "beta_min",
    "beta_max": "beta_max",
    "beta_threshold": "beta_threshold",
    "under_threshold": "under_threshold",
}
