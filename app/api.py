"""The FastAPI application."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI

from app import report_routes, routes
from app.openapi import describe
from app.refusals import HANDLERS, refusing_at_shutdown
from app.service import Service


def create_app(service: Service) -> FastAPI:
    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, Service]]:
        with service.waiting_room.open():
            yield {"service": service}

    app = FastAPI(title="cacheplace", lifespan=lifespan, exception_handlers=HANDLERS, redoc_url=None)
    app.add_middleware(refusing_at_shutdown)
    app.include_router(routes.router)
    app.include_router(report_routes.router)
    app.openapi = describe  # type: ignore[method-assign]
    return app
