"""The routes for the operator. Their docstrings are their descriptions in the OpenAPI document."""

from typing import Literal

from fastapi import Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from pydantic import BaseModel

from cacheplace_app.api.dependencies import ServiceDependency, authenticated_router, public_router
from cacheplace_app.api.errors import error_responses

probes = public_router()
router = authenticated_router()


class Health(BaseModel):
    """The process is alive."""

    status: Literal["ok"]


class Readiness(BaseModel):
    """The store can take a job, and this many workers are alive to run it."""

    status: Literal["ready"]
    workers: int


@probes.head("/healthz", include_in_schema=False)
@probes.get("/healthz")
async def health() -> Health:
    """Whether the API's process is alive."""
    return Health(status="ok")


@probes.head("/readyz", include_in_schema=False)
@probes.get("/readyz", responses=error_responses(503))
async def readiness(service: ServiceDependency) -> Readiness:
    """Whether a job that was submitted now would be accepted and run. If not, the error gives the cause."""
    return Readiness(status="ready", workers=await service.ready_workers())


@router.get("/metrics", response_class=PlainTextResponse)
async def metrics(service: ServiceDependency) -> Response:
    """Figures for Prometheus, on the whole service. Those of the store are left out while Redis is away."""
    return Response(await service.metrics_text(), media_type=CONTENT_TYPE_PLAIN_0_0_4)
