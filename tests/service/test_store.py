"""The store's promises that HTTP cannot show, on a real server."""

import itertools
import json
import pickle
import queue
import random
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from job_requests import keys_mentioning

from cacheplace.errors import CacheplaceError
from cacheplace.jobs import JobError
from cacheplace.schema import Options, Progress
from cacheplace_worker.errors import QueueFullError, StoreFullError, SupersededError, UnknownJobError
from cacheplace_worker.runner.recovery import MAX_SILENT_SCANS, Recovery
from cacheplace_worker.store.connection import await_server
from cacheplace_worker.store.job_store import JobStore
from cacheplace_worker.store.parts import CHUNK_BYTES, PartUpload
from cacheplace_worker.store.records import WHOLE, Idempotency, Record
from cacheplace_worker.store.stored_names import Part

INDEXES = {b"cacheplace:jobs", b"cacheplace:expiring"}
NOTHING_FOUND = JobError(code="no_placement_found", detail="stopped too soon")


@pytest.fixture
def store(idle_service):
    store = JobStore(idle_service.redis)
    store.redis.flushdb()
    yield store
    store.redis.config_set("maxmemory", 0, "maxmemory-policy", "noeviction")
    store.redis.flushdb()


def create(store, problem=b"problem", retention_seconds=600, idempotency=None, owner=None, **limits):
    return store.create(
        Record.new(Options(), retention_seconds, idempotency, owner), problem, **limits
    ).job.id


def scan(recovery, times=MAX_SILENT_SCANS + 1):
    for _ in range(times):
        recovery.scan_if_due()


@pytest.fixture
def recovery(store):
    """A `Recovery` whose clock makes every scan due."""
    return Recovery(store, itertools.count(step=100).__next__)


def test_an_attempt_that_was_replaced_can_no_longer_write(store):
    job_id = create(store)
    store.start(job_id, "first")
    store.update(job_id, "first", lambda record: record.lose_attempt("first"))
    current = store.start(job_id, "second")
    progress = Progress(phi=2, lower_bound=1, gap=0.5, seconds=1)
    store.update(job_id, "first", lambda record: record.set_progress(progress))
    store.update(job_id, "first", lambda record: record.end("succeeded"), {Part.PLACEMENT: b"stale"})
    assert store.read(job_id) == current
    with pytest.raises(UnknownJobError):
        store.read_part(job_id, Part.PLACEMENT)

    store.update(job_id, "second", Record.mark_checkpoint, {Part.CHECKPOINT: b"fresh"})
    assert store.read_part(job_id, Part.CHECKPOINT) == b"fresh"
    store.update(job_id, "second", lambda record: record.end("succeeded"))
    assert store.start(job_id, "third").job.status == "succeeded"


def test_an_attempt_that_was_replaced_can_write_no_blob(store):
    job_id = create(store)
    store.start(job_id, "first")
    blobs = store.blobs(job_id, "first")
    blobs["name"] = b"current"
    store.update(job_id, "first", lambda record: record.lose_attempt("first"))
    with pytest.raises(SupersededError):
        blobs["name"] = b"stale"
    assert blobs["name"] == b"current"


def test_a_job_that_is_requeued_uses_up_no_attempt(store):
    job_id = create(store)
    for attempt in "abcde":
        assert store.start(job_id, attempt).job.status == "running"
        assert (
            store.update(job_id, attempt, partial(Record.requeue, fencing_token=attempt)).job.status
            == "queued"
        )


@pytest.mark.parametrize(
    "next_event",
    [
        lambda store, job_id: store.update(job_id, "first", lambda record: record.lose_attempt("first")),
        lambda store, job_id: store.update(job_id, "first", lambda record: record.requeue("first")),
        lambda store, job_id: store.update(job_id, "first", lambda record: record.fail(NOTHING_FOUND)),
    ],
    ids=["worker lost", "worker stopped", "no placement yet"],
)
def test_a_cancel_holds_whatever_becomes_of_the_attempt(store, next_event):
    job_id = create(store)
    store.start(job_id, "first")
    store.update(job_id, "first", Record.request_cancel)
    job = next_event(store, job_id).job
    assert (job.status, job.error) == ("cancelled", None)


@pytest.mark.parametrize(
    ("round", "pieces", "num_attempts"),
    [(0, (WHOLE,), 3), (1, (0,), 6), (1, (WHOLE,), 6)],
    ids=["not distributed", "in a shard", "between rounds"],
)
def test_a_job_that_always_dies_gets_three_attempts_and_three_more_to_merge(round, pieces, num_attempts):
    record = Record.new(Options(), 600, None).model_copy(update={"round": round, "waiting_pieces": pieces})
    for _ in range(num_attempts):
        assert not record.job.ended
        record = record.start("token").lose_attempt("token")
    assert (record.job.status, record.job.error.code) == ("failed", "worker_lost")


def test_a_large_value_is_stored_in_chunks(store):
    problem = random.Random(1).randbytes(2 * CHUNK_BYTES + 1)
    job_id = create(store, problem)
    assert store.read_part(job_id, Part.PROBLEM) == problem
    assert store.redis.llen(f"cacheplace:problem:{job_id}") == 3


def test_a_job_expires_whole_but_only_after_it_has_ended(store, idle_service):
    unfinished = create(store, retention_seconds=0.01)
    ended = create(store, retention_seconds=0.01, idempotency=Idempotency(key="k", body="b"))
    store.start(ended, "first")
    store.update(
        ended, "first", lambda record: record.end("cancelled"), {Part.PLACEMENT: b"p", Part.DUALS: b"d"}
    )
    idle_service.until(lambda: set(keys_mentioning(idle_service, ended)) == INDEXES)
    Recovery(store).scan_if_due()
    assert keys_mentioning(idle_service, ended) == []
    assert store.read_part(unfinished, Part.PROBLEM) == b"problem"


def test_a_page_is_filled_past_jobs_that_have_expired(store, idle_service):
    kept = [create(store), create(store)]
    for _ in range(5):
        expired = store.cancel(create(store, retention_seconds=0.01)).job.id
    idle_service.until(lambda: set(keys_mentioning(idle_service, expired)) == INDEXES)
    page = store.page(1, None)
    assert ([job.id for job in page.jobs], page.next_cursor) == ([kept[1]], kept[1])


def test_an_ending_is_announced(store):
    job_id = create(store)
    heard = queue.Queue()
    with store.listening(heard.put):
        store.cancel(job_id)
        assert heard.get(timeout=30) == job_id


def test_an_rq_job_is_json_and_holds_only_the_id(store):
    job_id = create(store)
    assert json.loads(store.queue.rq_queue.fetch_job(job_id).data) == [
        "worker.tasks.solve_job",
        None,
        [job_id],
        {},
    ]


def test_a_pickle_in_an_rq_job_is_not_loaded(store):
    job_id = create(store)
    store.redis.hset(f"rq:job:{job_id}", "meta", pickle.dumps({"unpickled": True}))
    rq_job, _ = store.queue.dequeue(1)
    assert (rq_job.id, "unpickled" in rq_job.meta) == (job_id, False)


def test_ids_that_are_made_at_one_moment_differ_in_100_bits(monkeypatch):
    monkeypatch.setattr(time, "time_ns", lambda: 0)
    first, *others = (int(Record.new(Options(), 1, None).job.id, 16) for _ in range(64))
    varying = 0
    for other in others:
        varying |= first ^ other
    assert varying.bit_count() >= 100


def test_a_page_holds_only_its_owners_jobs(store):
    jobs = {owner: create(store, owner=owner) for owner in (None, "ann", "bo")}
    for owner, job_id in jobs.items():
        assert [job.id for job in store.page(9, None, owner).jobs] == [job_id]


def test_simultaneous_submits_do_not_overfill_the_queue_and_a_repeat_is_still_answered(store):
    idempotency = Idempotency(key="k", body="b")
    first = create(store, idempotency=idempotency)
    with ThreadPoolExecutor(12) as pool:
        errors = [
            future.exception() for future in [pool.submit(create, store, max_queued=4) for _ in range(12)]
        ]
    assert [type(error) for error in errors if error] == [QueueFullError] * 9
    assert create(store, idempotency=idempotency, max_queued=4) == first
    assert store.redis.keys("*staged*") == []


def test_memory_is_reserved_for_the_results_of_accepted_jobs(store):
    store.redis.config_set("maxmemory", round((store.statistics().used_bytes + 7.5 * CHUNK_BYTES) / 0.8))
    problem = random.Random(1).randbytes(CHUNK_BYTES // 2)
    accepted = []
    with pytest.raises(StoreFullError):
        accepted.extend(create(store, problem) for _ in range(100))
    assert len(accepted) in (2, 3)
    for job_id in accepted:
        store.start(job_id, "first")
        store.update(job_id, "first", Record.mark_checkpoint, {Part.CHECKPOINT: 4 * problem})
        store.delete(job_id)
    assert store.redis.hget("cacheplace:totals", "reserved_bytes") == b"0"


def test_totals_count_each_ending_once_and_outlast_the_jobs(store):
    cancelled, running, _ = create(store), create(store), create(store)
    store.cancel(cancelled)
    store.cancel(cancelled)
    store.delete(cancelled)
    store.start(running, "first")
    store.update(running, "first", lambda record: record.lose_attempt("first"))
    store.start(running, "second")
    totals = store.statistics()
    assert (totals.queued, totals.running, totals.lost_attempts) == (1, 1, 1)
    assert totals.ended == {"succeeded": 0, "failed": 0, "cancelled": 1}


def test_a_part_that_is_half_written_is_unseen_and_goes_with_its_job(store, idle_service):
    job_id = create(store, idempotency=Idempotency(key="k", body="b"), owner="ann")
    store.start(job_id, "first")
    upload = PartUpload(store.redis, job_id, "first", {Part.DUALS: b"duals"})
    upload.stage()
    with pytest.raises(UnknownJobError):
        store.read_part(job_id, Part.DUALS)
    assert store.redis.ttl(f"cacheplace:staged-duals:{job_id}") > 0
    store.delete(job_id)
    upload.stage()
    store.send_heartbeat(job_id, "first")
    assert keys_mentioning(idle_service, job_id) == []


@pytest.mark.parametrize(
    "lose",
    [
        lambda store, job_id: store.queue.dequeue(1),
        lambda store, job_id: store.queue.rq_queue.remove(job_id),
        lambda store, job_id: store.redis.delete(f"rq:job:{job_id}") and store.queue.dequeue(1),
    ],
    ids=["taken but not started", "gone from the queue", "gone itself"],
)
def test_a_lost_rq_job_is_replaced_once_and_at_the_front(store, recovery, lose):
    lost, waiting = create(store), create(store)
    lose(store, lost)
    scan(recovery, 3 * MAX_SILENT_SCANS)
    assert [rq_job.id for rq_job in store.queue.rq_queue.jobs] == [lost, waiting]


def test_only_a_job_whose_worker_is_silent_is_taken_from_it(store, recovery):
    silent, alive = create(store), create(store)
    store.start(silent, "first")
    store.start(alive, "first")
    for _ in range(2):
        scan(recovery, MAX_SILENT_SCANS)
        store.send_heartbeat(alive, "first")
    assert [store.read(job_id).job.status for job_id in (silent, alive)] == ["queued", "running"]


def test_no_worker_looks_dead_while_redis_rejects_its_heartbeats(store, recovery):
    job_id = create(store)
    store.start(job_id, "first")
    store.redis.config_set("min-replicas-to-write", 1)
    try:
        scan(recovery, MAX_SILENT_SCANS)
    finally:
        store.redis.config_set("min-replicas-to-write", 0)
    scan(recovery, 1)
    assert store.read(job_id).job.status == "running"


def test_a_server_that_may_evict_jobs_is_warned_of(store, idle_service, caplog):
    await_server(idle_service.redis_url)
    assert caplog.text == ""
    store.redis.config_set("maxmemory-policy", "allkeys-lru")
    await_server(idle_service.redis_url)
    assert "maxmemory-policy is allkeys-lru" in caplog.text


def test_a_record_of_another_format_is_not_misread(store):
    job_id = create(store)
    store.redis.set(f"cacheplace:job:{job_id}", json.dumps({"format": 2}))
    with pytest.raises(CacheplaceError, match="has format 2"):
        store.read(job_id)
