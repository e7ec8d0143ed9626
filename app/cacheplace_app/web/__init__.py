"""The page at `/` and Swagger UI at `/docs`: static files, served under a content security policy."""

from importlib.resources import files
from pathlib import Path

from fastapi import FastAPI, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from starlette.types import Scope

_STATIC_DIR = Path(__file__).parent / "static"
_SWAGGER_DIR = Path(str(files("fastapi_swagger.resources")))

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
# With trusted types required, the browser refuses to turn any text into markup.
_PAGE_POLICY = f"{_POLICY}; img-src 'self'; require-trusted-types-for 'script'"
# Swagger UI's style sheet holds its icons as data: URLs.
_DOCS_POLICY = f"{_POLICY}; img-src 'self' data:"


def add_page(app: FastAPI) -> None:
    """Serve `/`, `/docs` and their files under `/static`. Make the app with `docs_url=None`."""

    @app.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    async def page() -> Response:
        return FileResponse(_STATIC_DIR / "index.html", headers=_headers(_PAGE_POLICY))

    @app.api_route("/docs", methods=["GET", "HEAD"], include_in_schema=False)
    async def docs() -> Response:
        return FileResponse(_STATIC_DIR / "docs.html", headers=_headers(_DOCS_POLICY))

    app.mount("/static/swagger", _FilesWithPolicy(directory=_SWAGGER_DIR))
    app.mount("/static", _FilesWithPolicy(directory=_STATIC_DIR))


class _FilesWithPolicy(StaticFiles):
    """Static files that are served with the page's security headers."""

    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers.update(_headers(_PAGE_POLICY))
        return response


def _headers(policy: str) -> dict[str, str]:
    """Return the security and caching headers, with this content security policy."""
    return {
        "Content-Security-Policy": policy,
        "X-Content-Type-Options": "nosniff",
        "Referrer-Policy": "same-origin",
        # The files' names carry no version, so a browser must ask whether its copy is still good.
        "Cache-Control": "no-cache",
    }
