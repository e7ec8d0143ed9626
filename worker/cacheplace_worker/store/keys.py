"""The names of everything in Redis. Each has the prefix `cacheplace:`.

job:ID              the `Record`, as JSON
problem:ID          the packed `Problem`                        ⎫
placement:ID        deflated JSON                               ⎪ the parts:
duals:ID            the packed `DualValues`                     ⎬ each a list of chunks
checkpoint:ID       an unfinished job's best placement, as bits ⎭
staged-PART:ID      a part that is still being written
shelf:ID            a spread job's arrays and messages: NAME → how many chunks, "NAME N" → chunk N
key:DIGEST          the id of the job that has this Idempotency-Key
jobs, jobs:OWNER    the ids of one owner's jobs, sorted
queued              the ids of the jobs that wait for a worker
running             "ID ATTEMPT" → how many pulses its worker has sent
expiring            "ID INDEX", by the time at which the job expires
totals              counts since the store began, and the bytes that are promised to results
ended               a channel: the id of each job that ends or is deleted

RQ has its own under `rq:`: its workers, and a ticket for each job that waits.
"""

from typing import Literal, get_args

from cacheplace_worker.store.records import Record

Part = Literal["problem", "placement", "duals", "checkpoint"]

QUEUED = "cacheplace:queued"
RUNNING = "cacheplace:running"
EXPIRING = "cacheplace:expiring"
TOTALS = "cacheplace:totals"
ENDINGS = "cacheplace:ended"


def job(job_id: str) -> str:
    return f"cacheplace:job:{job_id}"


def part(job_id: str, name: str) -> str:
    return f"cacheplace:{name}:{job_id}"


def staged(job_id: str, name: str) -> str:
    return part(job_id, f"staged-{name}")


def all_staged(job_id: str) -> list[str]:
    return [staged(job_id, name) for name in get_args(Part)]


def shelf(job_id: str) -> str:
    return f"cacheplace:shelf:{job_id}"


def claim(digest: str) -> str:
    return f"cacheplace:key:{digest}"


def index(owner: str | None) -> str:
    return "cacheplace:jobs" if owner is None else f"cacheplace:jobs:{owner}"


def running_entry(job_id: str, attempt: str) -> str:
    return f"{job_id} {attempt}"


def expiring_entry(record: Record) -> str:
    return f"{record.job.id} {index(record.owner)}"


def owned_by(record: Record) -> list[str]:
    """The keys that expire, or are deleted, with this job."""
    job_id = record.job.id
    names = [job(job_id), shelf(job_id), *(part(job_id, name) for name in get_args(Part))]
    return [*names, claim(record.idempotency.key)] if record.idempotency else names
