"""RQ's queue. A ticket holds only a job's id, and exists while the job has a piece that waits."""

import uuid

from redis import Redis
from redis.client import Pipeline
from rq import Queue
from rq.command import PUBSUB_CHANNEL_TEMPLATE
from rq.exceptions import DequeueTimeout
from rq.job import Job as Ticket
from rq.serializers import JSONSerializer

from cacheplace_worker.store.records import Record

# The solver keeps its own time. The ticket's timeout only frees a worker from one that hangs.
_HUNG_AFTER_SECONDS = 600


class Tickets:
    def __init__(self, redis: Redis) -> None:
        self.queue = Queue("cacheplace", connection=redis, serializer=JSONSerializer)
        self._redis = redis
        # Channels are common to all the databases of a server.
        self._worker_prefix = f"cacheplace-{redis.get_connection_kwargs().get('db', 0)}-"

    def issue(self, writes: Pipeline, record: Record, *, at_front: bool) -> None:
        self.queue.enqueue_call(
            "worker.tasks.solve_job",
            args=(record.job.id,),
            job_id=record.job.id,
            timeout=int(1.1 * record.options.time_limit + _HUNG_AFTER_SECONDS),
            at_front=at_front,
            pipeline=writes,
        )

    def take(self, seconds: int) -> tuple[Ticket, Queue] | None:
        """The next ticket, if one comes within this time."""
        try:
            return Queue.dequeue_any([self.queue], seconds, connection=self._redis, serializer=JSONSerializer)
        except DequeueTimeout:
            return None

    def withdraw(self, writes: Pipeline, job_id: str) -> None:
        writes.lrem(self.queue.key, 0, job_id)
        writes.lrem(self.queue.intermediate_queue_key, 0, job_id)
        writes.unlink(Ticket.key_for(job_id))

    def new_worker_name(self) -> str:
        return self._worker_prefix + uuid.uuid4().hex

    def count_workers(self) -> int:
        """Workers that are connected now. RQ's own count keeps a killed one for over a minute."""
        return len(self._redis.pubsub_channels(PUBSUB_CHANNEL_TEMPLATE % f"{self._worker_prefix}*"))
