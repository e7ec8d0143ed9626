"""The routes. Their docstrings are their descriptions in the OpenAPI document."""

from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Header, HTTPException, Query, Request, Response
from pydantic import BaseModel, Field

from app.bodies import body_response, read_body
from app.refusals import refusals
from app.service import Service
from cacheplace.jobs import Job, JobPage
from cacheplace.schema import Duals

LONGEST_WAIT = 3600

router = APIRouter(generate_unique_id_function=lambda route: route.name)


async def _service(request: Request) -> Service:
    service: Service = request.state.service
    return service


TheService = Annotated[Service, Depends(_service)]


class JobQuery(BaseModel, extra="forbid", use_attribute_docstrings=True):
    wait: float = Field(default=0, ge=0, le=LONGEST_WAIT, allow_inf_nan=False)
    """Hold the answer until the job ends, for at most this many seconds."""
    placement: bool = True
    """Whether the result includes the placement, which may be large."""


class PageQuery(BaseModel, extra="forbid", use_attribute_docstrings=True):
    limit: int = Field(default=50, ge=1, le=200)
    """The most jobs on one page."""
    cursor: str | None = Field(default=None, pattern="^[0-9a-f]*$")
    """The `next_cursor` of the page before."""


class Health(BaseModel):
    """The process is alive."""

    status: Literal["ok"]


class Readiness(BaseModel):
    """Redis answers, and this many workers have their kernels loaded."""

    status: Literal["ready"]
    workers: int


@router.post("/solve", status_code=202, response_model=Job, responses=refusals(413, 415, 422, 503))
async def solve(
    request: Request,
    service: TheService,
    idempotency_key: Annotated[
        str | None,
        Header(
            alias="Idempotency-Key",
            min_length=1,
            max_length=255,
            description="A repeat with the same key and body returns the first job.",
        ),
    ] = None,
) -> Response:
    """Check an instance and queue a job to solve it. The body may be sent with `Content-Encoding: gzip`."""
    job = await service.submit(await read_body(request, service.settings.max_body_bytes), idempotency_key)
    return body_response(await service.job_json(job), 202, {"Location": f"/jobs/{job.id}"})


@router.get("/jobs", responses=refusals(422, 503))
def list_jobs(query: Annotated[PageQuery, Query()], service: TheService) -> JobPage:
    """Jobs, newest first, without their placements."""
    return service.store.page(query.limit, query.cursor)


@router.get("/jobs/{id}", response_model=Job, responses=refusals(404, 422, 503))
async def get_job(id: str, query: Annotated[JobQuery, Query()], service: TheService) -> Response:
    """A job, with its progress while it runs and its result when it has ended."""
    record = await service.waiting_room.wait_for(id, query.wait)
    return body_response(await service.job_json(record.job, placement=query.placement))


@router.get("/jobs/{id}/duals", response_model=Duals, responses=refusals(404, 409, 503))
async def get_duals(id: str, service: TheService) -> Response:
    """The fees and prices from which anybody can recompute the result's certificate."""
    return body_response(await service.duals_json(id))


@router.post("/jobs/{id}/cancel", response_model=Job, responses=refusals(404, 503))
async def cancel_job(id: str, service: TheService) -> Response:
    """Ask a job to stop. A running one ends soon after, with its best result; an ended one is unchanged."""
    return body_response(await service.job_json(await service.cancel(id)))


@router.delete("/jobs/{id}", status_code=204, response_class=Response, responses=refusals(404, 503))
def delete_job(id: str, service: TheService) -> None:
    """Stop a job and erase its data."""
    service.store.delete(id)


@router.get("/healthz")
async def health() -> Health:
    """Whether the API's process is alive."""
    return Health(status="ok")


@router.get("/readyz", responses=refusals(503))
def readiness(service: TheService) -> Readiness:
    """Whether Redis answers and a worker has its kernels loaded."""
    if workers := service.store.count_workers():
        return Readiness(status="ready", workers=workers)
    raise HTTPException(503, "no worker is ready: none is running, or they are still loading their kernels")
