"""The routes for the operator. Their docstrings are their descriptions in the OpenAPI document."""

from typing import Literal

from fastapi import HTTPException, Response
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
    """Redis answers, and this many workers have their kernels loaded."""

    status: Literal["ready"]
    workers: int


@probes.get("/healthz")
async def health() -> Health:
    """Whether the API's process is alive."""
    return Health(status="ok")


@probes.get("/readyz", responses=error_responses(503))
async def readiness(service: ServiceDependency) -> Readiness:
    """Whether Redis answers and a worker has its kernels loaded."""
    if workers := await service.call_store(service.store.count_workers):
        return Readiness(status="ready", workers=workers)
    raise HTTPException(503, "no worker is ready: none is running, or they are still loading their kernels")


@router.get("/metrics", response_class=PlainTextResponse)
async def metrics(service: ServiceDependency) -> Response:
    """Figures for Prometheus, on the whole service. Those of the store are left out while Redis is away."""
    return Response(await service.metrics_text(), media_type=CONTENT_TYPE_PLAIN_0_0_4)
