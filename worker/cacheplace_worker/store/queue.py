"""The RQ queue. An RQ job holds only the id of one of our jobs, and exists while a piece of that waits."""

import uuid

from redis import Redis
from redis.client import Pipeline
from rq import Queue
from rq.exceptions import DequeueTimeout
from rq.job import Job as RqJob
from rq.serializers import JSONSerializer

from cacheplace_worker.store.records import Record
from cacheplace_worker.store.stored_names import QUEUE_NAME, TASK_LABEL
from cacheplace_worker.store.workers import name_prefix

# The solver keeps its own time limit. A timeout only frees a worker from a solve that hangs, so it is
# generous: this multiple of the time limit, and a margin.
TIMEOUT_FACTOR = 1.1
# The margin in an RQ job's timeout, which only a worker of an earlier release goes by.
_TIMEOUT_MARGIN_SECONDS = 600


class JobQueue:
    """The order in which workers take jobs. Its changes join the transaction that changes the record."""

    def __init__(self, redis: Redis) -> None:
        self.rq_queue = Queue(QUEUE_NAME, connection=redis, serializer=JSONSerializer)
        self._redis = redis

    def enqueue(self, writes: Pipeline, record: Record, *, at_front: bool) -> None:
        self.rq_queue.enqueue_call(
            TASK_LABEL,
            args=(record.job.id,),
            job_id=record.job.id,
            timeout=int(TIMEOUT_FACTOR * record.options.time_limit + _TIMEOUT_MARGIN_SECONDS),
            at_front=at_front,
            pipeline=writes,
        )

    def dequeue(self, seconds: int) -> tuple[RqJob, Queue] | None:
        """Return the next RQ job and its queue, or None if there is none within this time."""
        try:
            return Queue.dequeue_any(
                [self.rq_queue], seconds, connection=self._redis, serializer=JSONSerializer
            )
        except DequeueTimeout:
            return None

    def remove(self, writes: Pipeline, job_id: str) -> None:
        """Delete a job's RQ job, even if a worker has dequeued it."""
        writes.lrem(self.rq_queue.key, 0, job_id)
        writes.lrem(self.rq_queue.intermediate_queue_key, 0, job_id)
        writes.unlink(RqJob.key_for(job_id))

    def new_worker_name(self) -> str:
        return name_prefix(self._redis) + uuid.uuid4().hex
