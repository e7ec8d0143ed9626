"""Solve on a cacheplace service, with the same documents and errors as `cacheplace.solve`."""

import gzip
import json
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self, TypeVar
from urllib.parse import quote

import httpx
from pydantic import BaseModel, ValidationError

from cacheplace.errors import CacheplaceError, Fault, InvalidInputError, SolveError
from cacheplace.jobs import Job, JobPage
from cacheplace.reports import Changes, DiskRanking, Evaluation, Explanation, Failures, Routing, Summary
from cacheplace.schema import Duals, Instance, Options, Placement, Progress, Result
from cacheplace.wording import quoted

__all__ = ["Client", "Job", "ServiceError", "ServiceUnavailableError"]

_Document = TypeVar("_Document", bound=BaseModel)

_WATCHED_POLL_SECONDS = 0.25  # How soon progress shows, and a cancel is passed on.
_IDLE_POLL_SECONDS = 20  # Well under the minute after which proxies tend to drop a quiet connection.
_RETRY_SECONDS = 0.5
_CONNECT_SECONDS = 10
_GZIP_FROM_BYTES = 2**16
_ROUTES_PER_PAGE = 200_000  # The most that a service gives.
_LOOPBACK = {"localhost", "127.0.0.1", "::1"}


class ServiceError(CacheplaceError):
    """The service refused a request or lost a job. `status` is that of the HTTP refusal, if there was one."""

    def __init__(self, detail: str, status: int | None = None) -> None:
        super().__init__(detail)
        self.status = status


class ServiceUnavailableError(ServiceError):
    """The service did not answer, or said that it cannot for now. A later try may succeed."""


class Client:
    """A connection to one service. `timeout` is how many seconds of silence, or of outage, to bear."""

    def __init__(self, url: str = "http://127.0.0.1:8000", *, timeout: float = 120) -> None:
        address = _address(url)
        self._name = str(address.copy_with(userinfo=b""))  # A password stays out of messages.
        self._timeout = timeout
        # A proxy from the environment would reach its own loopback, not this machine's.
        direct = {f"all://{address.netloc.decode()}": None} if address.host in _LOOPBACK else None
        self._http = httpx.Client(base_url=address, mounts=direct)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def solve(
        self,
        instance: Instance | Mapping[str, Any],
        options: Options | None = None,
        *,
        on_progress: Callable[[Progress], object] | None = None,
        cancelled: Callable[[], bool] | None = None,
    ) -> Result:
        """`submit`, then `wait`."""
        return self.wait(self.submit(instance, options).id, on_progress=on_progress, cancelled=cancelled)

    def submit(self, instance: Instance | Mapping[str, Any], options: Options | None = None) -> Job:
        """Queue a job. Raises `InvalidInputError` if the service refuses the input."""
        return self._read(Job, self._post("/solve", {"instance": instance, **_plain(options or {})}))

    def evaluate(self, instance: Instance | Mapping[str, Any], placement: Placement) -> Evaluation:
        """Measure a placement without solving. One that breaks rules is measured too, and they are named."""
        return self._read(Evaluation, self._post("/evaluate", {"instance": instance, "placement": placement}))

    def wait(
        self,
        job_id: str,
        *,
        on_progress: Callable[[Progress], object] | None = None,
        cancelled: Callable[[], bool] | None = None,
    ) -> Result:
        """The job's result once it ends. When `cancelled()` turns true, that is its best so far.

        Raises `SolveError` if there is no placement. An outage shorter than the timeout is ridden out.
        """
        poll = _WATCHED_POLL_SECONDS if on_progress or cancelled else _IDLE_POLL_SECONDS
        reported, cancel_sent, give_up_at = None, False, None
        while True:
            try:
                if not cancel_sent and cancelled and cancelled():
                    self.cancel(job_id)
                    cancel_sent = True
                job = self.job(job_id, wait=poll)
            except ServiceUnavailableError:
                give_up_at = give_up_at or time.monotonic() + self._timeout
                if time.monotonic() >= give_up_at:
                    raise
                time.sleep(_RETRY_SECONDS)
                continue
            give_up_at = None
            if on_progress and job.progress and job.progress != reported:
                on_progress(reported := job.progress)
            if job.ended:
                return _result(job)

    def job(self, job_id: str, *, wait: float = 0, placement: bool = True) -> Job:
        """The job as it is now, or when it ends if that is within `wait` seconds."""
        query = {"wait": wait, "placement": placement}
        return self._read(Job, self._send("GET", _path(job_id), held=wait, params=query))

    def jobs(self) -> Iterator[Job]:
        """Every job, newest first, without its placement. Pages are fetched as they are needed."""
        query: dict[str, str] = {}
        while True:
            page = self._read(JobPage, self._send("GET", "/jobs", params=query))
            yield from page.jobs
            if page.next_cursor is None:
                return
            query = {"cursor": page.next_cursor}

    def duals(self, job_id: str) -> Duals:
        """All that is needed to recompute the certificate of the job's result."""
        return self._about(job_id, "duals", Duals)

    def changes(self, job_id: str, cache: str | None = None) -> Changes:
        """What each cache, or this one, fetches and evicts, in the order to do it."""
        return self._about(job_id, "changes", Changes, cache=cache)

    def routing(
        self,
        job_id: str,
        client: str | None = None,
        object: str | None = None,
        offset: int = 0,
        limit: int | None = None,
    ) -> Routing:
        """Where each client gets each object, and where it falls back. Many rows take several requests."""

        def page(start: int) -> Routing:
            size = _ROUTES_PER_PAGE if limit is None else min(_ROUTES_PER_PAGE, offset + limit - start)
            return self._about(
                job_id, "routing", Routing, client=client, object=object, offset=start, limit=size
            )

        routing = page(offset)
        end = routing.total if limit is None else min(routing.total, offset + limit)
        for start in range(offset + _ROUTES_PER_PAGE, end, _ROUTES_PER_PAGE):
            routing.rows += page(start).rows
        return routing

    def summary(self, job_id: str) -> Summary:
        """The plan's cost, who serves the requests, each cache's fill and load, and how the plan compares."""
        return self._about(job_id, "summary", Summary)

    def failures(self, job_id: str) -> Failures:
        """What the loss of each cache would cost."""
        return self._about(job_id, "failures", Failures)

    def why(self, job_id: str, object: str) -> Explanation:
        """Where an object is, what each copy saves, and what it bids at the other caches."""
        return self._about(job_id, "why", Explanation, object=object)

    def disk_ranking(self, job_id: str) -> DiskRanking:
        """The caches by what one more unit of capacity is worth."""
        return self._about(job_id, "disk", DiskRanking)

    def cancel(self, job_id: str) -> Job:
        """Ask the job to stop. It does so soon, and keeps its best result."""
        return self._read(Job, self._send("POST", f"{_path(job_id)}/cancel"))

    def delete(self, job_id: str) -> None:
        """Stop the job and erase its data."""
        self._send("DELETE", _path(job_id))

    def ready(self) -> bool:
        """Whether the service answers, and has a worker."""
        try:
            self._send("GET", "/readyz")
        except ServiceUnavailableError:
            return False
        return True

    def _about(self, job_id: str, part: str, kind: type[_Document], **query: str | int | None) -> _Document:
        given = {name: value for name, value in query.items() if value is not None}
        return self._read(kind, self._send("GET", f"{_path(job_id)}/{part}", params=given))

    def _post(self, path: str, request: Mapping[str, Any]) -> httpx.Response:
        body, headers = _encode(request), {"Content-Type": "application/json"}
        if len(body) >= _GZIP_FROM_BYTES:
            body = gzip.compress(body, compresslevel=1)
            headers["Content-Encoding"] = "gzip"
        return self._send("POST", path, content=body, headers=headers)

    def _send(self, method: str, path: str, *, held: float = 0, **request: Any) -> httpx.Response:
        timeout = httpx.Timeout(self._timeout + max(held, 0), connect=min(self._timeout, _CONNECT_SECONDS))
        try:
            response = self._http.request(method, path, timeout=timeout, **request)
        except httpx.RequestError as error:
            cause = str(error) or type(error).__name__
            raise ServiceUnavailableError(f"no answer from {self._name}: {cause}") from error
        if not response.is_success:
            raise self._refusal(response)
        return response

    def _refusal(self, response: httpx.Response) -> CacheplaceError:
        status = response.status_code
        try:
            problem = _Problem.model_validate_json(response.content)
        except ValidationError:
            problem = _Problem(detail=f"{self._name} answered {status} {response.reason_phrase}")
        if status in (413, 422):
            faults = [Fault(fault.place, fault.cause) for fault in problem.errors]
            return InvalidInputError(faults or [Fault("", problem.detail)])
        return (ServiceUnavailableError if status in (502, 503, 504) else ServiceError)(
            problem.detail, status
        )

    def _read(self, kind: type[_Document], response: httpx.Response) -> _Document:
        try:
            return kind.model_validate_json(response.content)
        except ValidationError as error:
            raise ServiceError(f"{self._name} did not answer as a cacheplace service does") from error


class _Fault(BaseModel):
    place: str
    cause: str


class _Problem(BaseModel):
    """What the client uses of an RFC 9457 answer."""

    detail: str
    errors: list[_Fault] = []


def _address(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url)
        if address.scheme in ("http", "https") and address.host and (address.port or 0) < 2**16:
            return address
    except (httpx.InvalidURL, UnicodeError):
        pass
    raise InvalidInputError([Fault("url", "must look like http://HOST:PORT or https://HOST")])


def _path(job_id: str) -> str:
    return f"/jobs/{quote(job_id, safe='')}"


def _encode(request: Mapping[str, Any]) -> bytes:
    # NaN goes as it is, so that the service can say where it is.
    try:
        return json.dumps(request, separators=(",", ":"), default=_plain).encode()
    except (TypeError, ValueError) as error:
        raise InvalidInputError([Fault("instance", f"cannot be written as JSON: {error}")]) from None


def _plain(value: Any) -> Any:
    """Models, mappings and NumPy values as plain data. What was left out stays so, for an older service."""
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_unset=True)
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"it holds a {type(value).__name__}")


def _result(job: Job) -> Result:
    if job.error is not None:
        if job.error.code == "worker_lost" or job.error.code == "internal":
            raise ServiceError(f"job {quoted(job.id)} failed: {job.error.detail}")
        raise SolveError(job.error.code, job.error.detail)
    if job.result is None:
        raise SolveError("no_placement_found", "the job was cancelled before it had a placement")
    return job.result
