"""What the routes do. Redis is called on threads, and nothing here solves.

`owner` is the caller, as the `Authenticator` names them. To anybody else, an owner's job does not exist.
"""

import hashlib
from collections.abc import Awaitable, Callable
from datetime import timedelta
from functools import partial

from anyio import to_thread
from fastapi import HTTPException
from pydantic_core import to_json
from redis import RedisError

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.jobs import Job, JobPage
from cacheplace.model.archive import unpacked_size
from cacheplace.schema import Options, PlanPrices, Result
from cacheplace.wording import figure
from cacheplace_app.api.auth import Authenticator
from cacheplace_app.api.bodies import Body, BodyReader
from cacheplace_app.api.limits import Limits
from cacheplace_app.api.long_polling import LongPoller
from cacheplace_app.api.metrics import Metrics
from cacheplace_app.api.offload.executor import MAX_LIGHT_WEIGHT, MAX_THREAD_WEIGHT, Offloader
from cacheplace_app.api.offload.tasks import (
    ReportRequest,
    read_npz_request,
    read_request,
    write_duals,
    write_evaluation,
    write_npz_duals,
    write_npz_evaluation,
    write_report,
)
from cacheplace_app.api.settings import ServiceSettings
from cacheplace_app.api.store_calls import StoreCaller
from cacheplace_worker.environment import variable
from cacheplace_worker.errors import QueueFullError, UnknownJobError
from cacheplace_worker.store.job_store import JobStore
from cacheplace_worker.store.records import Idempotency, Record
from cacheplace_worker.store.serialization import load_placement_json
from cacheplace_worker.store.stored_names import Part

# At these sizes an offloaded task has weight 1: it takes about as long as a process takes to start.
LARGE_JSON_BYTES = 4 * 2**20
LARGE_ARRAY_BYTES = 2 * 2**20
# An archive may unpack to a thousand times its size.
LARGE_NPZ_BYTES = 2**14
# A report may make a row of every 12 bytes of its plan.
LARGE_PLAN_BYTES = 2**19


class Service:
    """The operations behind the routes, and the objects that all requests share."""

    def __init__(self, store: JobStore, settings: ServiceSettings) -> None:
        self.store = store
        self.settings = settings
        self.authenticator = Authenticator(settings)
        self.body_reader = BodyReader(settings)
        self.call_store = StoreCaller(settings.store_timeout_seconds)
        self.long_poller = LongPoller(store)
        self.offloader = Offloader()
        self.metrics = Metrics()
        self._limits_json = to_json(settings, include=set(Limits.model_fields))

    async def submit(self, owner: str | None, body: Body, idempotency_key: str | None) -> Job:
        """Check a request and queue its job. For a repeated Idempotency-Key, return the first job."""
        idempotency = None
        if idempotency_key is not None:
            idempotency = await to_thread.run_sync(_idempotency, owner, idempotency_key, body.data)
            if first := await self.call_store(self.store.find_by_idempotency, idempotency):
                return first.job
        weight = _weight(body)
        max_queued = self.settings.max_queued_jobs
        # The store checks this again. Checking here saves parsing a large body only to reject it.
        if weight > MAX_LIGHT_WEIGHT and (await self.call_store(self.store.statistics)).queued >= max_queued:
            raise QueueFullError(max_queued)
        task = read_npz_request if body.is_npz else read_request
        options, problem = await self.offloader.run(task, body.data, self._limits_json, weight=weight)
        retention = timedelta(days=self.settings.retention_days).total_seconds()
        record = Record.new(Options.model_validate_json(options), retention, idempotency, owner)
        create = partial(self.store.create, max_queued=max_queued)
        return (await self.call_store(create, record, problem, size=len(problem))).job

    async def job(self, owner: str | None, job_id: str) -> Job:
        """Return the job without its placement. Raises `UnknownJobError` unless it belongs to this owner."""
        record = await self.call_store(self.store.read, job_id)
        if record.owner != owner:
            raise UnknownJobError(job_id)
        return record.job

    async def wait_for(
        self, owner: str | None, job_id: str, seconds: float, is_disconnected: Callable[[], Awaitable[bool]]
    ) -> Job:
        """Return the job once it has ended, or as it stands after this long."""
        if seconds > self.settings.max_wait:
            cause = f"is {figure(seconds)}, {self.settings.describe_limit('max_wait')}"
            raise InvalidInputError([Fault('the query parameter "wait"', cause)])
        return await self.long_poller.wait_for(
            job_id, seconds, partial(self.job, owner, job_id), is_disconnected
        )

    async def page(self, owner: str | None, limit: int, cursor: str | None) -> JobPage:
        return await self.call_store(self.store.page, limit, cursor, owner)

    async def cancel(self, owner: str | None, job_id: str) -> Job:
        await self.job(owner, job_id)
        return (await self.call_store(self.store.cancel, job_id)).job

    async def delete(self, owner: str | None, job_id: str) -> None:
        await self.job(owner, job_id)
        await self.call_store(self.store.delete, job_id)

    async def job_json(self, job: Job, *, placement: bool = True) -> bytes:
        """Return the job as JSON, with the stored placement in its result if that is asked for."""
        if job.result is None or not placement:
            return to_json(job)
        # The stored JSON is spliced in as it is: parsing a million ids would hold the GIL.
        stored = await self._placement_json(job.id)
        rest = to_json(job, exclude={"result"})
        result = to_json(job.result)
        return b"".join([rest[:-1], b',"result":', result[:-1], b',"placement":', stored, b"}}"])

    async def duals(self, owner: str | None, job_id: str, format: str) -> bytes:
        """Return the duals of the job's result, as JSON or as a `.npz` file."""
        await self._result(owner, job_id, "duals")
        problem = await self._part(job_id, Part.PROBLEM)
        values = await self._part(job_id, Part.DUALS)
        weight = max(unpacked_size(problem), unpacked_size(values)) / LARGE_ARRAY_BYTES
        task = write_npz_duals if format == "npz" else write_duals
        [document] = await self.offloader.run(task, problem, values, weight=weight)
        return document

    async def proof(self, owner: str | None, job_id: str) -> bytes:
        """Return the proof file of the job's result."""
        if not (await self._result(owner, job_id, "proof")).has_proof:
            raise HTTPException(409, 'the job has no proof, since it was not submitted with "proof": true')
        return await self._part(job_id, Part.PROOF)

    async def report(self, owner: str | None, job_id: str, request: ReportRequest) -> bytes:
        """Return a report on the job's plan, as JSON or CSV."""
        result = await self._result(owner, job_id, "report")
        problem = await self._part(job_id, Part.PROBLEM)
        placement = await self._placement_json(job_id)
        weight = (unpacked_size(problem) + len(placement)) / LARGE_PLAN_BYTES
        if result.load_prices or result.link_prices:
            weight = max(
                weight, MAX_LIGHT_WEIGHT
            )  # A routing takes a linear program, however small the plan.
        arguments = (
            to_json(request),
            problem,
            placement,
            to_json(result, include=set(PlanPrices.model_fields)),
        )
        [document] = await self.offloader.run(write_report, *arguments, weight=weight)
        return document

    async def evaluation(self, body: Body, format: str) -> bytes:
        """Return the evaluation of the placement in this body, as JSON or CSV."""
        task = write_npz_evaluation if body.is_npz else write_evaluation
        arguments = body.data, self._limits_json, format.encode()
        [document] = await self.offloader.run(task, *arguments, weight=_weight(body))
        return document

    async def ready_workers(self) -> int:
        """Return the number of workers if a small job would be accepted and run now. Otherwise answer 503."""
        try:
            await self.call_store(self.store.check_can_create, self.settings.max_queued_jobs)
        except QueueFullError as error:
            raise HTTPException(503, f"{error} ({variable('max_queued_jobs')})") from error
        if workers := await self.call_store(self.store.count_workers):
            return workers
        raise HTTPException(
            503, "no worker is ready: none is running, or they are frozen or still loading their kernels"
        )

    async def metrics_text(self) -> bytes:
        """Return the metrics, without those of the store if Redis does not answer."""
        try:
            statistics = await self.call_store(self.store.statistics)
        except RedisError:
            statistics = None
        return self.metrics.text(statistics, len(self.long_poller))

    async def _result(self, owner: str | None, job_id: str, wanted: str) -> Result:
        """Return the job's result. If it has none, answer 409 and name what was `wanted` of it."""
        job = await self.job(owner, job_id)
        if job.result is None:
            raise HTTPException(409, f"the job has no result, and so no {wanted}: its status is {job.status}")
        return job.result

    async def _part(self, job_id: str, part: Part) -> bytes:
        # Its size is not known, but Redis has just answered for the job.
        return await self.call_store(self.store.read_part, job_id, part, size=self.settings.max_body_bytes)

    async def _placement_json(self, job_id: str) -> bytes:
        return await to_thread.run_sync(load_placement_json, await self._part(job_id, Part.PLACEMENT))


def _weight(body: Body) -> float:
    """Return the weight of the task that parses this body."""
    weight = len(body.data) / (LARGE_NPZ_BYTES if body.is_npz else LARGE_JSON_BYTES)
    # Load limits may need the router, whose libraries the API's own process should not load.
    return (
        max(weight, MAX_LIGHT_WEIGHT) if weight <= MAX_THREAD_WEIGHT and b"max_load" in body.data else weight
    )


def _idempotency(owner: str | None, key: str, body: bytes) -> Idempotency:
    """Return the digests that identify a request. Each owner has Idempotency-Keys of their own."""
    # No header holds a line break, so no other owner and key make the same text.
    name = key if owner is None else f"{owner}\n{key}"
    return Idempotency(key=hashlib.sha256(name.encode()).hexdigest(), body=hashlib.sha256(body).hexdigest())
