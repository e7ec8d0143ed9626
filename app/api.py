"""The FastAPI application."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from fastapi import FastAPI

from app import health_routes, report_routes, routes
from app.observing import observing
from app.openapi import describe
from app.page import add_page
from app.refusals import HANDLERS, refusing_at_shutdown
from app.service import Service


def create_app(service: Service) -> FastAPI:
    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, Service]]:
        with service.waiting_room.open(), closing(service.offloader):
            yield {"service": service}

    app = FastAPI(
        title="cacheplace", lifespan=lifespan, exception_handlers=HANDLERS, docs_url=None, redoc_url=None
    )
    app.add_middleware(refusing_at_shutdown)
    app.add_middleware(observing, service.metrics)
    app.include_router(routes.router)
    app.include_router(report_routes.router)
    app.include_router(health_routes.probes)
    app.include_router(health_routes.router)
    add_page(app)
    app.openapi = describe  # type: ignore[method-assign]
    return app
