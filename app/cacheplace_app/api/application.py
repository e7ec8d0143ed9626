"""The FastAPI application."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from fastapi import FastAPI

from cacheplace_app.api.errors import ERROR_HANDLERS, unavailable_at_shutdown
from cacheplace_app.api.middleware import log_and_count_requests
from cacheplace_app.api.openapi import describe
from cacheplace_app.api.root_path import under_root_path
from cacheplace_app.api.routes import health, jobs, reports
from cacheplace_app.api.service import Service
from cacheplace_app.web import add_page


def create_app(service: Service) -> FastAPI:
    """Return the application, with its routes, middleware, error handlers and web page."""

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, Service]]:
        with service.long_poller.open(), closing(service.offloader):
            yield {"service": service}

    app = FastAPI(
        title="cacheplace",
        lifespan=lifespan,
        exception_handlers=ERROR_HANDLERS,
        docs_url=None,
        redoc_url=None,
    )
    app.add_middleware(unavailable_at_shutdown)
    app.add_middleware(log_and_count_requests, service.metrics)
    app.add_middleware(under_root_path, service.settings.root_path)
    app.include_router(jobs.router)
    app.include_router(reports.router)
    app.include_router(health.probes)
    app.include_router(health.router)
    add_page(app)
    app.openapi = describe  # type: ignore[method-assign]
    return app
