"""What the routes do. Redis is called on threads, and nothing here solves."""

import hashlib
import io
import zipfile
import zlib
from datetime import timedelta

from anyio import to_thread
from fastapi import HTTPException
from pydantic_core import to_json

from app.chores import Question, read_request, write_duals, write_evaluation, write_report
from app.offloading import Offloader
from app.waiting import WaitingRoom
from cacheplace.jobs import Job
from cacheplace.schema import Options, Result
from worker.records import Idempotency, Record
from worker.settings import Settings
from worker.store import JobStore

# At these sizes a chore takes about as long as a process takes to start.
LARGE_JSON_BYTES = 4 * 2**20
LARGE_ARRAY_BYTES = 2 * 2**20
# A report may make a row of every 12 bytes of its plan.
LARGE_PLAN_BYTES = 2**19


class Service:
    def __init__(self, store: JobStore, settings: Settings) -> None:
        self.store = store
        self.settings = settings
        self.waiting_room = WaitingRoom(store)
        self._offloader = Offloader()

    async def submit(self, body: bytes, idempotency_key: str | None) -> Job:
        claim = None
        if idempotency_key is not None:
            claim = await to_thread.run_sync(_claim, idempotency_key, body)
            if first := await to_thread.run_sync(self.store.repeated, claim):
                return first.job
        options, problem = await self._offloader.run(read_request, body, large=len(body) > LARGE_JSON_BYTES)
        retention = timedelta(days=self.settings.retention_days).total_seconds()
        record = Record.new(Options.model_validate_json(options), retention, claim)
        return (await to_thread.run_sync(self.store.create, record, problem)).job

    async def cancel(self, job_id: str) -> Job:
        return (await to_thread.run_sync(self.store.cancel, job_id)).job

    async def job_json(self, job: Job, *, placement: bool = True) -> bytes:
        if job.result is None or not placement:
            return to_json(job)
        return await to_thread.run_sync(self._with_placement, job)

    async def duals_json(self, job_id: str) -> bytes:
        await self._result(job_id, "duals")
        problem = await to_thread.run_sync(self.store.read_part, job_id, "problem")
        values = await to_thread.run_sync(self.store.read_part, job_id, "duals")
        large = _unpacked_size(values) > LARGE_ARRAY_BYTES
        [document] = await self._offloader.run(write_duals, problem, values, large=large)
        return document

    async def report(self, job_id: str, question: Question) -> bytes:
        result = await self._result(job_id, "report")
        problem = await to_thread.run_sync(self.store.read_part, job_id, "problem")
        placement = await to_thread.run_sync(self._placement_json, job_id)
        large = _unpacked_size(problem) + len(placement) > LARGE_PLAN_BYTES
        arguments = to_json(question), problem, placement, to_json(result.prices)
        [document] = await self._offloader.run(write_report, *arguments, large=large)
        return document

    async def evaluation(self, body: bytes, format: str) -> bytes:
        large = len(body) > LARGE_JSON_BYTES
        [document] = await self._offloader.run(write_evaluation, body, format.encode(), large=large)
        return document

    async def _result(self, job_id: str, wanted: str) -> Result:
        job = (await to_thread.run_sync(self.store.read, job_id)).job
        if job.result is None:
            raise HTTPException(409, f"the job has no result, and so no {wanted}: its status is {job.status}")
        return job.result

    def _placement_json(self, job_id: str) -> bytes:
        return zlib.decompress(self.store.read_part(job_id, "placement"))

    def _with_placement(self, job: Job) -> bytes:
        """The stored JSON is spliced in as it is: parsing a million ids would hold the GIL."""
        placement = self._placement_json(job.id)
        rest, result = to_json(job, exclude={"result"}), to_json(job.result)
        return b"".join([rest[:-1], b',"result":', result[:-1], b',"placement":', placement, b"}}"])


def _unpacked_size(packed: bytes) -> int:
    with zipfile.ZipFile(io.BytesIO(packed)) as archive:
        return sum(member.file_size for member in archive.infolist())


def _claim(key: str, body: bytes) -> Idempotency:
    return Idempotency(key=hashlib.sha256(key.encode()).hexdigest(), body=hashlib.sha256(body).hexdigest())
