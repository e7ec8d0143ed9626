"""The store's promises that HTTP cannot show, on a real server."""

import json
import queue
import random

import pytest
from job_requests import traces

from cacheplace.errors import CacheplaceError
from cacheplace.jobs import JobError
from cacheplace.schema import Options, Progress
from worker.errors import UnknownJobError
from worker.parts import CHUNK_BYTES
from worker.records import Idempotency, Record
from worker.recovery import Recovery
from worker.store import JobStore

LISTS = {b"cacheplace:jobs", b"cacheplace:expiring"}
NOTHING_FOUND = JobError(code="no_placement_found", detail="stopped too soon")


@pytest.fixture
def store(idle_service):
    store = JobStore(idle_service.redis)
    store.redis.flushdb()
    yield store
    store.redis.flushdb()


def create(store, problem=b"problem", retention_seconds=600, claim=None):
    return store.create(Record.new(Options(), retention_seconds, claim), problem).job.id


def test_an_attempt_that_was_replaced_can_no_longer_write(store):
    job_id = create(store)
    store.start(job_id, "first")
    store.advance(job_id, "first", Record.lost)
    current = store.start(job_id, "second")
    progress = Progress(phi=2, lower_bound=1, gap=0.5, seconds=1)
    store.advance(job_id, "first", lambda record: record.progressed(progress))
    store.advance(job_id, "first", lambda record: record.ended("succeeded"), placement=b"stale")
    assert store.read(job_id) == current
    with pytest.raises(UnknownJobError):
        store.read_part(job_id, "placement")

    store.advance(job_id, "second", Record.checkpointed, checkpoint=b"fresh")
    assert store.read_part(job_id, "checkpoint") == b"fresh"
    store.advance(job_id, "second", lambda record: record.ended("succeeded"))
    assert store.start(job_id, "third").job.status == "succeeded"


def test_a_job_that_is_handed_back_uses_up_no_attempt(store):
    job_id = create(store)
    for attempt in "abcde":
        assert store.start(job_id, attempt).job.status == "running"
        assert store.advance(job_id, attempt, Record.handed_back).job.status == "queued"


@pytest.mark.parametrize(
    "next_event",
    [
        lambda store, job_id: store.advance(job_id, "first", Record.lost),
        lambda store, job_id: store.advance(job_id, "first", Record.handed_back),
        lambda store, job_id: store.advance(job_id, "first", lambda record: record.failed(NOTHING_FOUND)),
    ],
    ids=["worker lost", "worker stopped", "no placement yet"],
)
def test_a_cancel_holds_whatever_becomes_of_the_attempt(store, next_event):
    job_id = create(store)
    store.start(job_id, "first")
    store.advance(job_id, "first", Record.asked_to_cancel)
    job = next_event(store, job_id).job
    assert (job.status, job.error) == ("cancelled", None)


def test_a_large_value_is_stored_in_chunks(store):
    problem = random.Random(1).randbytes(2 * CHUNK_BYTES + 1)
    job_id = create(store, problem)
    assert store.read_part(job_id, "problem") == problem
    assert store.redis.llen(f"cacheplace:problem:{job_id}") == 3


def test_a_job_expires_whole_but_only_after_it_has_ended(store, idle_service):
    unfinished = create(store, retention_seconds=0.01)
    ended = create(store, retention_seconds=0.01, claim=Idempotency(key="k", body="b"))
    store.start(ended, "first")
    store.advance(ended, "first", lambda record: record.ended("cancelled"), placement=b"p", duals=b"d")
    store.cancel(ended)
    idle_service.until(lambda: set(traces(idle_service, ended)) == LISTS)
    Recovery(store).look_if_due()
    assert traces(idle_service, ended) == []
    assert store.read_part(unfinished, "problem") == b"problem"


def test_a_page_is_filled_past_jobs_that_have_expired(store, idle_service):
    kept = [create(store), create(store)]
    for _ in range(5):
        expired = store.cancel(create(store, retention_seconds=0.01)).job.id
    idle_service.until(lambda: set(traces(idle_service, expired)) == LISTS)
    page = store.page(1, None)
    assert ([job.id for job in page.jobs], page.next_cursor) == ([kept[1]], kept[1])


def test_an_ending_is_announced(store):
    job_id, heard = create(store), queue.Queue()
    with store.listening(heard.put):
        store.cancel(job_id)
        assert heard.get(timeout=30) == job_id


def test_a_ticket_is_json_and_holds_only_the_id(store):
    job_id = create(store)
    assert json.loads(store.tickets.queue.fetch_job(job_id).data) == ["worker.tasks.solve_job", None, [job_id], {}]


def test_a_record_of_another_format_is_not_misread(store):
    job_id = create(store)
    store.redis.set(f"cacheplace:job:{job_id}", json.dumps({"format": 2}))
    with pytest.raises(CacheplaceError, match="has format 2"):
        store.read(job_id)
