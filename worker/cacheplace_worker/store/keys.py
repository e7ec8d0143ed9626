"""The keys in Redis, and the entries of its indexes. Like `stored_names.py`, they are a released format.

Each key has the prefix `cacheplace:`.

job:ID              the `Record`, as JSON
problem:ID          the packed `Problem`                        ⎫
placement:ID        compressed JSON                             ⎪ the parts:
duals:ID            the packed `DualValues`                     ⎬ each a list of chunks
checkpoint:ID       an unfinished job's best placement, as bits ⎭
staged-PART:ID      a part that is still being written
shelf:ID            a distributed job's blobs: NAME → how many chunks, "NAME N" → chunk N
commands:ID:TOKEN   a list of the commands that a follower has not read yet
replies:ID:TOKEN    a list of that follower's replies that the leader has not read yet
key:DIGEST          the id of the job that has this Idempotency-Key
jobs, jobs:OWNER    the ids of one owner's jobs, sorted
queued              the ids of the jobs that wait for a worker
running             "ID TOKEN" of each current attempt → how many heartbeats its worker has sent
expiring            "ID INDEX", by the time at which the job expires; INDEX is the key of its owner's jobs
totals              counts since the store began, and the bytes that are reserved for results
workers             "RUN_ID NAME" of each worker, by the time of its last heartbeat; RUN_ID is the server's
ended               a channel: the id of each job that ends or is deleted

RQ has its own keys under `rq:`, for its workers and for an RQ job for each job that waits.
"""

from cacheplace_worker.store.records import Record
from cacheplace_worker.store.stored_names import Part

QUEUED = "cacheplace:queued"
RUNNING = "cacheplace:running"
EXPIRING = "cacheplace:expiring"
TOTALS = "cacheplace:totals"
WORKERS = "cacheplace:workers"
ENDINGS = "cacheplace:ended"


def record(job_id: str) -> str:
    return f"cacheplace:job:{job_id}"


def part(job_id: str, name: Part) -> str:
    return f"cacheplace:{name}:{job_id}"


def staged_part(job_id: str, name: Part) -> str:
    return f"cacheplace:staged-{name}:{job_id}"


def blobs(job_id: str) -> str:
    return f"cacheplace:shelf:{job_id}"


def commands(job_id: str, follower_token: str) -> str:
    return f"cacheplace:commands:{job_id}:{follower_token}"


def replies(job_id: str, follower_token: str) -> str:
    return f"cacheplace:replies:{job_id}:{follower_token}"


def idempotency(digest: str) -> str:
    return f"cacheplace:key:{digest}"


def owner_index(owner: str | None) -> str:
    return "cacheplace:jobs" if owner is None else f"cacheplace:jobs:{owner}"


def belonging_to(job_record: Record) -> list[str]:
    """Return the keys that expire, or are deleted, with this job."""
    job_id = job_record.job.id
    names = [record(job_id), blobs(job_id), *(part(job_id, name) for name in Part)]
    return [*names, idempotency(job_record.idempotency.key)] if job_record.idempotency else names


def running_entry(job_id: str, fencing_token: str) -> str:
    return f"{job_id} {fencing_token}"


def parse_running_entry(entry: bytes) -> tuple[str, str]:
    """Return the job's id and the attempt's fencing token."""
    job_id, fencing_token = entry.decode().split()
    return job_id, fencing_token


def worker_entry(run_id: str, name: str) -> str:
    return f"{run_id} {name}"


def expiring_entry(job_record: Record) -> str:
    return f"{job_record.job.id} {owner_index(job_record.owner)}"


def parse_expiring_entry(entry: bytes) -> tuple[str, str]:
    """Return the job's id and the key of its owner's index."""
    job_id, index = entry.decode().split(maxsplit=1)
    return job_id, index


def chunk_field(blob_name: str, number: int) -> str:
    return f"{blob_name} {number}"


def blob_name_of(field: str) -> str:
    """Return the name of the blob that has this field, which holds a chunk or the count of chunks."""
    return field.split()[0]
