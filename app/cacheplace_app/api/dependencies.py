"""What the routes ask FastAPI for."""

from typing import Annotated

from fastapi import APIRouter, Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from cacheplace_app.api.errors import refusals
from cacheplace_app.api.service import Service

_BEARER = HTTPBearer(
    scheme_name="ApiKey",
    description="One of `CACHEPLACE_API_KEYS`. A service that has none asks for none.",
    auto_error=False,
)


async def _service(request: Request) -> Service:
    service: Service = request.state.service
    return service


TheService = Annotated[Service, Depends(_service)]


async def _owner(
    request: Request,
    service: TheService,
    bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)],
) -> str | None:
    return service.gate.admit(request, bearer.credentials if bearer else None)


Owner = Annotated[str | None, Depends(_owner)]


def open_router() -> APIRouter:
    return APIRouter(generate_unique_id_function=lambda route: route.name)


def guarded_router() -> APIRouter:
    """Its routes run only for a caller whom the gate admits, whether or not they ask who that is."""
    return APIRouter(
        generate_unique_id_function=lambda route: route.name,
        dependencies=[Depends(_owner)],
        responses=refusals(401, 403),
    )
