"""The dependencies that FastAPI passes to the routes, and routers with and without authentication."""

from typing import Annotated

from fastapi import APIRouter, Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from cacheplace_app.api.errors import error_responses
from cacheplace_app.api.service import Service

_BEARER = HTTPBearer(
    scheme_name="ApiKey",
    description="One of `CACHEPLACE_API_KEYS`. A service that has none asks for none.",
    auto_error=False,
)


async def _service(request: Request) -> Service:
    service: Service = request.state.service
    return service


ServiceDependency = Annotated[Service, Depends(_service)]


async def _owner(
    request: Request,
    service: ServiceDependency,
    bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)],
) -> str | None:
    return service.authenticator.authenticate(request, bearer.credentials if bearer else None)


Owner = Annotated[str | None, Depends(_owner)]


def public_router() -> APIRouter:
    """Return a router whose routes anybody may call."""
    return APIRouter(generate_unique_id_function=lambda route: route.name)


def authenticated_router() -> APIRouter:
    """Return a router whose routes authenticate the caller, whether or not they use the `Owner`."""
    return APIRouter(
        generate_unique_id_function=lambda route: route.name,
        dependencies=[Depends(_owner)],
        responses=error_responses(401, 403),
    )
