"""What the routes do. Redis is called on threads, and nothing here solves.

`owner` is the caller, as the gate names them. To anybody else, an owner's job does not exist.
"""

import hashlib
import zlib
from collections.abc import Awaitable, Callable
from datetime import timedelta
from functools import partial

from anyio import to_thread
from fastapi import HTTPException
from pydantic_core import to_json
from redis import RedisError

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.inputs.limits import Limits
from cacheplace.jobs import Job, JobPage
from cacheplace.model.archive import unpacked_size
from cacheplace.schema import Options, Result
from cacheplace.wording import figure
from cacheplace_app.api.auth import Gate
from cacheplace_app.api.bodies import Body, Intake
from cacheplace_app.api.long_polling import WaitingRoom
from cacheplace_app.api.metrics import Metrics
from cacheplace_app.api.offload.executor import Offloader
from cacheplace_app.api.offload.tasks import (
    Question,
    read_npz_request,
    read_request,
    write_duals,
    write_evaluation,
    write_npz_duals,
    write_npz_evaluation,
    write_report,
)
from cacheplace_app.api.store_calls import StoreCalls
from cacheplace_worker.errors import QueueFullError, UnknownJobError
from cacheplace_worker.settings import Settings
from cacheplace_worker.store.job_store import JobStore
from cacheplace_worker.store.keys import Part
from cacheplace_worker.store.records import Idempotency, Record

# At these sizes a chore takes about as long as a process takes to start.
LARGE_JSON_BYTES = 4 * 2**20
LARGE_ARRAY_BYTES = 2 * 2**20
# An archive may unpack to a thousand times its size.
LARGE_NPZ_BYTES = 2**14
# A report may make a row of every 12 bytes of its plan.
LARGE_PLAN_BYTES = 2**19


class Service:
    def __init__(self, store: JobStore, settings: Settings) -> None:
        self.store = store
        self.settings = settings
        self.gate = Gate(settings)
        self.intake = Intake(settings)
        self.call = StoreCalls(settings.store_timeout_seconds)
        self.waiting_room = WaitingRoom(store)
        self.offloader = Offloader()
        self.metrics = Metrics()
        self._limits_json = to_json(settings, include=set(Limits.model_fields))

    async def submit(self, owner: str | None, body: Body, idempotency_key: str | None) -> Job:
        claim = None
        if idempotency_key is not None:
            claim = await to_thread.run_sync(_claim, owner, idempotency_key, body.data)
            if first := await self.call(self.store.repeated, claim):
                return first.job
        weight, most_queued = _weight(body), self.settings.max_queued_jobs
        # The store has the last word; this spares parsing a large body only to refuse it.
        if weight > 1 and (await self.call(self.store.statistics)).queued >= most_queued:
            raise QueueFullError(most_queued)
        chore = read_npz_request if body.is_npz else read_request
        options, problem = await self.offloader.run(chore, body.data, self._limits_json, weight=weight)
        retention = timedelta(days=self.settings.retention_days).total_seconds()
        record = Record.new(Options.model_validate_json(options), retention, claim, owner)
        create = partial(self.store.create, most_queued=most_queued)
        return (await self.call(create, record, problem, size=len(problem))).job

    async def job(self, owner: str | None, job_id: str) -> Job:
        record = await self.call(self.store.read, job_id)
        if record.owner != owner:
            raise UnknownJobError(job_id)
        return record.job

    async def wait_for(
        self, owner: str | None, job_id: str, seconds: float, caller_left: Callable[[], Awaitable[bool]]
    ) -> Job:
        if seconds > self.settings.max_wait:
            cause = f"is {figure(seconds)}, {self.settings.beyond('max_wait')}"
            raise InvalidInputError([Fault('the query parameter "wait"', cause)])
        return await self.waiting_room.wait_for(
            job_id, seconds, partial(self.job, owner, job_id), caller_left
        )

    async def page(self, owner: str | None, limit: int, cursor: str | None) -> JobPage:
        return await self.call(self.store.page, limit, cursor, owner)

    async def cancel(self, owner: str | None, job_id: str) -> Job:
        await self.job(owner, job_id)
        return (await self.call(self.store.cancel, job_id)).job

    async def delete(self, owner: str | None, job_id: str) -> None:
        await self.job(owner, job_id)
        await self.call(self.store.delete, job_id)

    async def job_json(self, job: Job, *, placement: bool = True) -> bytes:
        if job.result is None or not placement:
            return to_json(job)
        # The stored JSON is spliced in as it is: parsing a million ids would hold the GIL.
        stored = await self._placement_json(job.id)
        rest, result = to_json(job, exclude={"result"}), to_json(job.result)
        return b"".join([rest[:-1], b',"result":', result[:-1], b',"placement":', stored, b"}}"])

    async def duals(self, owner: str | None, job_id: str, format: str) -> bytes:
        await self._result(owner, job_id, "duals")
        problem, values = await self._part(job_id, "problem"), await self._part(job_id, "duals")
        weight = max(unpacked_size(problem), unpacked_size(values)) / LARGE_ARRAY_BYTES
        chore = write_npz_duals if format == "npz" else write_duals
        [document] = await self.offloader.run(chore, problem, values, weight=weight)
        return document

    async def report(self, owner: str | None, job_id: str, question: Question) -> bytes:
        result = await self._result(owner, job_id, "report")
        problem, placement = await self._part(job_id, "problem"), await self._placement_json(job_id)
        weight = (unpacked_size(problem) + len(placement)) / LARGE_PLAN_BYTES
        arguments = to_json(question), problem, placement, to_json(result.prices)
        [document] = await self.offloader.run(write_report, *arguments, weight=weight)
        return document

    async def evaluation(self, body: Body, format: str) -> bytes:
        chore = write_npz_evaluation if body.is_npz else write_evaluation
        arguments = body.data, self._limits_json, format.encode()
        [document] = await self.offloader.run(chore, *arguments, weight=_weight(body))
        return document

    async def metrics_text(self) -> bytes:
        try:
            statistics = await self.call(self.store.statistics)
        except RedisError:
            statistics = None
        return self.metrics.text(statistics, len(self.waiting_room))

    async def _result(self, owner: str | None, job_id: str, wanted: str) -> Result:
        job = await self.job(owner, job_id)
        if job.result is None:
            raise HTTPException(409, f"the job has no result, and so no {wanted}: its status is {job.status}")
        return job.result

    async def _part(self, job_id: str, part: Part) -> bytes:
        # Its size is not known, but Redis has just answered for the job.
        return await self.call(self.store.read_part, job_id, part, size=self.settings.max_body_bytes)

    async def _placement_json(self, job_id: str) -> bytes:
        return await to_thread.run_sync(zlib.decompress, await self._part(job_id, "placement"))


def _weight(body: Body) -> float:
    return len(body.data) / (LARGE_NPZ_BYTES if body.is_npz else LARGE_JSON_BYTES)


def _claim(owner: str | None, key: str, body: bytes) -> Idempotency:
    # No header holds a line break, so no other owner and key make the same text.
    name = key if owner is None else f"{owner}\n{key}"
    return Idempotency(key=hashlib.sha256(name.encode()).hexdigest(), body=hashlib.sha256(body).hexdigest())
