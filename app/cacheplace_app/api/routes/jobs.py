"""The routes of jobs. Their docstrings are their descriptions in the OpenAPI document."""

from typing import Annotated, Literal

from fastapi import Header, Query, Request, Response
from pydantic import BaseModel, Field

from cacheplace.inputs.npz import MEDIA_TYPE
from cacheplace.jobs import Job, JobPage
from cacheplace.schema import Duals
from cacheplace_app.api.bodies import body_response
from cacheplace_app.api.dependencies import Owner, ServiceDependency, authenticated_router
from cacheplace_app.api.errors import error_responses

PROOF_MEDIA_TYPE = "application/octet-stream"

router = authenticated_router()


class JobQuery(BaseModel, extra="forbid", use_attribute_docstrings=True):
    """The query parameters for reading a job."""

    wait: float = Field(default=0, ge=0, allow_inf_nan=False)
    """Hold the answer until the job ends, for at most this many seconds. `CACHEPLACE_MAX_WAIT` limits it."""
    placement: bool = True
    """Whether the result includes the placement, which may be large."""


class PageQuery(BaseModel, extra="forbid", use_attribute_docstrings=True):
    """The query parameters for listing jobs."""

    limit: int = Field(default=50, ge=1, le=200)
    """The most jobs on one page."""
    cursor: str | None = Field(default=None, pattern="^[0-9a-f]*$")
    """The `next_cursor` of the page before."""


class DualsQuery(BaseModel, extra="forbid", use_attribute_docstrings=True):
    """The query parameters for reading duals."""

    format: Literal["json", "npz"] = "json"
    """`npz` gives NumPy arrays, for an instance with too many fees for JSON."""


@router.post(
    "/solve", status_code=202, response_model=Job, responses=error_responses(413, 415, 422, 429, 503)
)
async def solve(
    request: Request,
    service: ServiceDependency,
    owner: Owner,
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
    async with service.body_reader.read(request) as body:
        job = await service.submit(owner, body, idempotency_key)
    request.state.job_id = job.id
    location = f"{request.scope['root_path']}/jobs/{job.id}"
    return body_response(await service.job_json(job), 202, {"Location": location})


@router.get("/jobs", responses=error_responses(422, 503))
async def list_jobs(
    query: Annotated[PageQuery, Query()], service: ServiceDependency, owner: Owner
) -> JobPage:
    """The caller's jobs, newest first, without their placements."""
    return await service.page(owner, query.limit, query.cursor)


@router.get("/jobs/{id}", response_model=Job, responses=error_responses(404, 422, 503))
async def get_job(
    request: Request, id: str, query: Annotated[JobQuery, Query()], service: ServiceDependency, owner: Owner
) -> Response:
    """A job, with its progress while it runs and its result when it has ended."""
    job = await service.wait_for(owner, id, query.wait, request.is_disconnected)
    return body_response(await service.job_json(job, placement=query.placement))


@router.get("/jobs/{id}/duals", response_model=Duals, responses=error_responses(404, 409, 422, 503))
async def get_duals(
    id: str, query: Annotated[DualsQuery, Query()], service: ServiceDependency, owner: Owner
) -> Response:
    """The fees and prices from which anybody can recompute the result's certificate."""
    as_npz = {"Content-Type": MEDIA_TYPE, "Content-Disposition": 'attachment; filename="duals.npz"'}
    duals = await service.duals(owner, id, query.format)
    return body_response(duals, headers=as_npz if query.format == "npz" else None)


@router.get("/jobs/{id}/proof", response_class=Response, responses=error_responses(404, 409, 503))
async def get_proof(id: str, service: ServiceDependency, owner: Owner) -> Response:
    """The file with which `cacheplace verify` checks the result, if the job was submitted with `proof`."""
    headers = {"Content-Type": PROOF_MEDIA_TYPE, "Content-Disposition": 'attachment; filename="plan.proof"'}
    return body_response(await service.proof(owner, id), headers=headers)


@router.post("/jobs/{id}/cancel", response_model=Job, responses=error_responses(404, 503))
async def cancel_job(id: str, service: ServiceDependency, owner: Owner) -> Response:
    """Ask a job to stop. A running one ends soon after, with its best result; an ended one is unchanged."""
    return body_response(await service.job_json(await service.cancel(owner, id)))


@router.delete("/jobs/{id}", status_code=204, response_class=Response, responses=error_responses(404, 503))
async def delete_job(id: str, service: ServiceDependency, owner: Owner) -> None:
    """Stop a job and erase its data."""
    await service.delete(owner, id)
