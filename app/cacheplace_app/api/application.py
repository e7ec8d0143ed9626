"""The FastAPI application."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from fastapi import FastAPI

from cacheplace_app.api.errors import HANDLERS, refusing_at_shutdown
from cacheplace_app.api.middleware import observing
from cacheplace_app.api.openapi import describe
from cacheplace_app.api.routes import health as health_routes
from cacheplace_app.api.routes import jobs as routes
from cacheplace_app.api.routes import reports as report_routes
from cacheplace_app.api.service import Service
from cacheplace_app.web import add_page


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
