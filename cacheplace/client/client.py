"""`Client`, which has a method for each operation of the service."""

import io
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import quote

from cacheplace.client.bodies import AnyInstance, evaluate_body, solve_body
from cacheplace.client.transport import ServiceError, ServiceUnavailableError, Transport
from cacheplace.errors import InvalidInputError, SolveError
from cacheplace.inputs.reading import Document
from cacheplace.jobs import Job, JobPage
from cacheplace.reports import (
    CachePlan,
    Changes,
    DiskRanking,
    Evaluation,
    Explanation,
    Failures,
    Routing,
    Summary,
)
from cacheplace.schema import Duals, Options, Placement, Progress, Result
from cacheplace.wording import quoted

if TYPE_CHECKING:
    from cacheplace.inputs.npz.instance import Array


# Progress is shown, and a cancel is passed on, within this time.
_WATCHED_POLL_SECONDS = 0.25
# This is well under the minute after which proxies tend to drop a quiet connection.
_IDLE_POLL_SECONDS = 20
# A service gives no more routes than this in one response.
_ROUTES_PER_PAGE = 200_000


class Client:
    """A connection to one service. `timeout` is how many seconds to wait for a response, or in an outage."""

    def __init__(
        self, url: str = "http://127.0.0.1:8000", *, api_key: str | None = None, timeout: float = 120
    ) -> None:
        self._transport = Transport(url, api_key, timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._transport.close()

    def solve(
        self,
        instance: AnyInstance,
        options: Options | Mapping[str, Any] | None = None,
        *,
        on_progress: Callable[[Progress], object] | None = None,
        cancelled: Callable[[], bool] | None = None,
    ) -> Result:
        """Submit a job, wait for it, and return its result."""
        job = self.submit(instance, options, cancelled=cancelled)
        return self.wait(job.id, on_progress=on_progress, cancelled=cancelled)

    def submit(
        self,
        instance: AnyInstance,
        options: Options | Mapping[str, Any] | None = None,
        *,
        cancelled: Callable[[], bool] | None = None,
    ) -> Job:
        """Queue a job. While the service is busy this tries again, until the timeout or `cancelled()`.

        Raises `InvalidInputError` if the service rejects the input.
        """
        body, headers = solve_body(instance, options or {})
        # With this key, a retry after a lost response does not make a second job.
        headers["Idempotency-Key"] = uuid.uuid4().hex
        return self._transport.request_document(
            Job, "POST", "/solve", cancelled=cancelled, content=body, headers=headers
        )

    def evaluate(self, instance: AnyInstance, placement: Placement) -> Evaluation:
        """Measure a placement without solving. One that breaks rules is measured too, and they are named."""
        body, headers = evaluate_body(instance, placement)
        return self._transport.request_document(
            Evaluation, "POST", "/evaluate", content=body, headers=headers
        )

    def wait(
        self,
        job_id: str,
        *,
        on_progress: Callable[[Progress], object] | None = None,
        cancelled: Callable[[], bool] | None = None,
    ) -> Result:
        """Return the job's result once it ends. When `cancelled()` turns true, that is its best so far.

        Raises `SolveError` if there is no placement. The wait survives an outage shorter than the timeout.
        """
        poll = _WATCHED_POLL_SECONDS if on_progress or cancelled else _IDLE_POLL_SECONDS
        request_job = partial(self._transport.request_document, Job, known_to_exist=True)
        reported = None
        while True:
            if cancelled and cancelled():
                request_job("POST", f"{_path(job_id)}/cancel")
                cancelled = None
            try:
                job = request_job(
                    "GET", _path(job_id), long_poll_seconds=poll, cancelled=cancelled, params={"wait": poll}
                )
            except ServiceUnavailableError:
                if cancelled and cancelled():
                    continue
                raise
            except InvalidInputError:
                # `wait` is the only input, so it is beyond the service's limit, which may even be 0.
                if not poll:
                    raise
                poll = poll / 2 if poll > _WATCHED_POLL_SECONDS else 0
                continue
            if on_progress and job.progress and job.progress != reported:
                on_progress(reported := job.progress)
            if job.ended:
                return _result(job)
            if not poll:
                time.sleep(_WATCHED_POLL_SECONDS)

    def job(self, job_id: str, *, wait: float = 0, placement: bool = True) -> Job:
        """Return the job as it is now, or when it ends if that is within `wait` seconds."""
        query = {"wait": wait, "placement": placement}
        return self._transport.request_document(
            Job, "GET", _path(job_id), long_poll_seconds=wait, params=query
        )

    def jobs(self) -> Iterator[Job]:
        """Yield every job, newest first, without its placement. Pages are fetched as they are needed."""
        query: dict[str, str] = {}
        while True:
            page = self._transport.request_document(JobPage, "GET", "/jobs", params=query)
            yield from page.jobs
            if page.next_cursor is None:
                return
            query = {"cursor": page.next_cursor}

    def duals(self, job_id: str) -> Duals:
        """Return all that is needed to recompute the certificate of the job's result."""
        return self._get_job_document(job_id, "duals", Duals)

    def dual_arrays(self, job_id: str) -> "dict[str, Array]":
        """Return the duals as NumPy arrays, for an instance with too many fees to name each one."""
        from cacheplace.inputs.npz.files import DUALS, NpzReader

        response = self._transport.send("GET", f"{_path(job_id)}/duals", params={"format": "npz"})
        try:
            return NpzReader(io.BytesIO(response.content), DUALS).arrays()
        except InvalidInputError as error:
            raise ServiceError(f"the service did not answer with the duals as arrays: {error}") from None

    def proof(self, job_id: str) -> bytes:
        """Return the proof file of a job that was submitted with the option `proof`."""
        return self._transport.send("GET", f"{_path(job_id)}/proof").content

    def changes(self, job_id: str, cache: str | None = None) -> Changes:
        """Return what each cache, or this one, fetches and evicts, in the order to do it."""
        return self._get_job_document(job_id, "changes", Changes, cache=cache)

    def routing(
        self,
        job_id: str,
        client: str | None = None,
        object: str | None = None,
        offset: int = 0,
        limit: int | None = None,
    ) -> Routing:
        """Return where each client gets each object, and its fallback. Many rows take several requests."""

        def page(start: int) -> Routing:
            size = _ROUTES_PER_PAGE if limit is None else min(_ROUTES_PER_PAGE, offset + limit - start)
            return self._get_job_document(
                job_id, "routing", Routing, client=client, object=object, offset=start, limit=size
            )

        routing = page(offset)
        end = routing.total if limit is None else min(routing.total, offset + limit)
        for start in range(offset + _ROUTES_PER_PAGE, end, _ROUTES_PER_PAGE):
            routing.rows += page(start).rows
        return routing

    def summary(self, job_id: str) -> Summary:
        """Return the plan's cost, who serves the requests, each cache's fill and load, and comparisons."""
        return self._get_job_document(job_id, "summary", Summary)

    def failures(self, job_id: str) -> Failures:
        """Return what the loss of each cache would cost."""
        return self._get_job_document(job_id, "failures", Failures)

    def why(self, job_id: str, object: str) -> Explanation:
        """Return where an object is, what each copy saves, and what it bids at the other caches."""
        return self._get_job_document(job_id, "why", Explanation, object=object)

    def disk(self, job_id: str) -> DiskRanking:
        """Return the caches, ranked by what one more unit of capacity is worth."""
        return self._get_job_document(job_id, "disk", DiskRanking)

    def cache_plan(self, job_id: str, cache: str) -> CachePlan:
        """Return one cache's part of the plan: its copies, its evictions and its routes."""
        return self._get_job_document(job_id, "cache-plan", CachePlan, cache=cache)

    def cancel(self, job_id: str) -> Job:
        """Ask the job to stop. It does so soon, and keeps its best result."""
        return self._transport.request_document(Job, "POST", f"{_path(job_id)}/cancel")

    def delete(self, job_id: str) -> None:
        """Stop the job and erase its data."""
        self._transport.send("DELETE", _path(job_id))

    def ready(self) -> bool:
        """Return whether the service would accept and run a job now."""
        try:
            self._transport.send_once("GET", "/readyz")
        except ServiceUnavailableError:
            return False
        return True

    def _get_job_document(
        self, job_id: str, part: str, kind: type[Document], **query: str | int | None
    ) -> Document:
        """Return the document at one of a job's routes. Query parameters that are None are left out."""
        given = {name: value for name, value in query.items() if value is not None}
        return self._transport.request_document(kind, "GET", f"{_path(job_id)}/{part}", params=given)


def _path(job_id: str) -> str:
    return f"/jobs/{quote(job_id, safe='')}"


def _result(job: Job) -> Result:
    """Return the result of a job that has ended, or raise its error."""
    if job.error is not None:
        if job.error.code == "worker_lost" or job.error.code == "internal":
            kept = "; the job keeps the best plan that it had stored, as its result" if job.result else ""
            raise ServiceError(f"job {quoted(job.id)} failed: {job.error.detail}{kept}")
        raise SolveError(job.error.code, job.error.detail)
    if job.result is None:
        raise SolveError("no_placement_found", "the job was cancelled before it had a placement")
    return job.result
