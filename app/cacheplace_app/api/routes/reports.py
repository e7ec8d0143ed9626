"""The routes that report on a plan. Their docstrings are their descriptions in the OpenAPI document."""

from typing import Annotated, Literal

from fastapi import Query, Request, Response
from pydantic import BaseModel, Field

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
from cacheplace_app.api.bodies import report_response
from cacheplace_app.api.dependencies import Owner, ServiceDependency, authenticated_router
from cacheplace_app.api.errors import error_responses
from cacheplace_app.api.offload.tasks import MAX_ROUTES, ReportName, ReportRequest
from cacheplace_app.api.service import Service

router = authenticated_router()

_REPORT_ERRORS = error_responses(404, 409, 422, 503)


class ReportQuery(BaseModel, extra="forbid", use_attribute_docstrings=True):
    """The query parameters that every report takes."""

    format: Literal["json", "csv"] = "json"
    """`csv` gives the rows alone, safe to open in a spreadsheet."""


class ChangesQuery(ReportQuery):
    """The query parameters of the changes."""

    cache: str | None = None
    """Only this cache's changes."""


class RoutingQuery(ReportQuery):
    """The query parameters of the routing."""

    client: str | None = None
    """Only this client's routes."""
    object: str | None = None
    """Only the routes to this object."""
    offset: int = Field(default=0, ge=0, le=10**15)
    """The number of rows to skip."""
    limit: int | None = Field(default=None, ge=0, le=MAX_ROUTES)
    """The most rows in the answer. If left out, all of them; that is refused if they exceed one page."""


class CachePlanQuery(ReportQuery):
    """The query parameters of one cache's part of the plan."""

    format: Literal["json"] = "json"
    """The answer is more than one table, so there is no CSV."""
    cache: str
    """The cache's id."""


class WhyQuery(ReportQuery):
    """The query parameters of an object's explanation."""

    object: str
    """The object's id."""


@router.post("/evaluate", response_model=Evaluation, responses=error_responses(413, 415, 422, 429, 503))
async def evaluate(
    request: Request, query: Annotated[ReportQuery, Query()], service: ServiceDependency
) -> Response:
    """Measure a placement without solving, and name the rules that it breaks. The body may be gzipped."""
    async with service.body_reader.read(request) as body:
        return report_response(await service.evaluation(body, query.format), query.format, "evaluation")


@router.get("/jobs/{id}/changes", response_model=Changes, responses=_REPORT_ERRORS)
async def get_changes(
    id: str, query: Annotated[ChangesQuery, Query()], service: ServiceDependency, owner: Owner
) -> Response:
    """What each cache fetches and evicts to get from `current` to the plan, the most valuable first."""
    return await _report_on_job(service, owner, id, "changes", query)


@router.get("/jobs/{id}/routing", response_model=Routing, responses=_REPORT_ERRORS)
async def get_routing(
    id: str, query: Annotated[RoutingQuery, Query()], service: ServiceDependency, owner: Owner
) -> Response:
    """Where each client gets each object that it requests, and where it falls back."""
    return await _report_on_job(service, owner, id, "routing", query)


@router.get("/jobs/{id}/summary", response_model=Summary, responses=_REPORT_ERRORS)
async def get_summary(
    id: str, query: Annotated[ReportQuery, Query()], service: ServiceDependency, owner: Owner
) -> Response:
    """The plan's cost, who serves the requests, each cache's fill and load, and how the plan compares."""
    return await _report_on_job(service, owner, id, "summary", query)


@router.get("/jobs/{id}/failures", response_model=Failures, responses=_REPORT_ERRORS)
async def get_failures(
    id: str, query: Annotated[ReportQuery, Query()], service: ServiceDependency, owner: Owner
) -> Response:
    """For each cache, the rise in Φ and the requests left unserved if it is lost."""
    return await _report_on_job(service, owner, id, "failures", query)


@router.get("/jobs/{id}/why", response_model=Explanation, responses=_REPORT_ERRORS)
async def get_why(
    id: str, query: Annotated[WhyQuery, Query()], service: ServiceDependency, owner: Owner
) -> Response:
    """Where an object is, what each copy saves, and what it bids at the other caches."""
    return await _report_on_job(service, owner, id, "why", query)


@router.get("/jobs/{id}/disk", response_model=DiskRanking, responses=_REPORT_ERRORS)
async def get_disk(
    id: str, query: Annotated[ReportQuery, Query()], service: ServiceDependency, owner: Owner
) -> Response:
    """The caches, by what one more unit of capacity is worth."""
    return await _report_on_job(service, owner, id, "disk", query)


@router.get("/jobs/{id}/cache-plan", response_model=CachePlan, responses=error_responses(404, 409, 422, 503))
async def get_cache_plan(
    id: str, query: Annotated[CachePlanQuery, Query()], service: ServiceDependency, owner: Owner
) -> Response:
    """One cache's copies, evictions and routes, which is what `cacheplace edge apply` installs."""
    return await _report_on_job(service, owner, id, "cache_plan", query)


async def _report_on_job(
    service: Service, owner: str | None, job_id: str, report: ReportName, query: ReportQuery
) -> Response:
    request = ReportRequest(
        report=report, arguments=query.model_dump(exclude={"format"}), format=query.format
    )
    return report_response(await service.report(owner, job_id, request), query.format, report)
