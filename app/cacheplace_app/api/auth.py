"""Authentication by API key or, for a service without keys, protection from pages of other sites."""

import hashlib
import hmac
import ipaddress
from urllib.parse import urlsplit

from fastapi import HTTPException, Request
from starlette.datastructures import Headers

from cacheplace.wording import quoted
from cacheplace_app.api.settings import ServiceSettings

_SAFE_METHODS = {"GET", "HEAD"}
# Nobody can register a name under these in the public DNS. Kubernetes uses ".svc" and ".svc.cluster.local".
_PRIVATE_SUFFIXES = (".local", ".localhost", ".internal", ".home.arpa", ".svc")
# Jobs are stored under their owner's digest, so a change to these two would hide every job from its owner.
_OWNER_SALT = b"cacheplace job owner"
_OWNER_ITERATIONS = 100_000


class Authenticator:
    """Decides whether a request may go on, and whose jobs it sees."""

    def __init__(self, settings: ServiceSettings) -> None:
        keys = [key.get_secret_value().encode() for key in settings.api_keys]
        self._owners = {hashlib.sha256(key).digest(): _owner_digest(key) for key in keys}
        self._allowed_hosts = {name.lower() for name in (*settings.allowed_hosts, settings.host, "localhost")}
        address = _parse_address(settings.host)
        self._on_loopback = address.is_loopback if address else settings.host == "localhost"

    def authenticate(self, request: Request, key: str | None) -> str | None:
        """Return the owner of the caller's jobs, or None if the service has no keys.

        Raises `HTTPException` with status 401 or 403. It reads only the headers.
        """
        if self._owners:
            return self._check_key(key)
        self._reject_unknown_host(request)
        self._reject_cross_site_write(request)
        return None

    def _check_key(self, key: str | None) -> str:
        """Return the owner that this key stands for, if it is one of the service's keys."""
        if key is None:
            detail = "this service needs an API key, sent as `Authorization: Bearer KEY`"
            raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})
        # All the digests are compared, and have one length, so that the time says nothing about any key.
        given = hashlib.sha256(key.encode()).digest()
        owners = [owner for digest, owner in self._owners.items() if hmac.compare_digest(digest, given)]
        if not owners:
            challenge = {"WWW-Authenticate": 'Bearer error="invalid_token"'}
            raise HTTPException(401, "the API key is not one of this service's", challenge)
        return owners[0]

    def _reject_unknown_host(self, request: Request) -> None:
        """Prevent DNS rebinding, in which a site points its name at this machine to make its pages ours."""
        name = _host_name(f"//{request.headers.get('host', 'localhost')}")
        # Beyond loopback, programs use names that we cannot know. Rebinding needs a public name.
        checked = (
            self._on_loopback
            or "origin" in request.headers
            or (_is_from_browser(request.headers) and _is_public(name))
        )
        if checked and name not in self._allowed_hosts and not _parse_address(name):
            raise HTTPException(
                403,
                f"a service without API keys does not answer to the name {quoted(name)}: "
                "add it to CACHEPLACE_ALLOWED_HOSTS, or set CACHEPLACE_API_KEYS",
            )

    def _reject_cross_site_write(self, request: Request) -> None:
        """Prevent cross-site request forgery. Browsers say where a request comes from; programs do not."""
        headers = request.headers
        if "sec-fetch-site" in headers:
            ours = headers["sec-fetch-site"] in ("same-origin", "none")
        else:
            ours = "origin" not in headers or headers["origin"].partition("://")[2] == headers.get("host")
        if not ours and request.method not in _SAFE_METHODS:
            raise HTTPException(403, "a service without API keys takes no orders from a page of another site")


def _owner_digest(key: bytes) -> str:
    """Return what the store knows of a key. It is slow to compute, to hinder guessing from a backup."""
    return hashlib.pbkdf2_hmac("sha256", key, _OWNER_SALT, _OWNER_ITERATIONS, 16).hex()


def _is_from_browser(headers: Headers) -> bool:
    """Return whether a browser sent the request. Over plain HTTP, its reads have no header that says so.

    A page's script can change `Accept-Language` but not remove it, and cannot touch a `Sec-` header.
    """
    if "sec-fetch-mode" in headers:
        return "sec-fetch-site" in headers  # The `fetch` of Node.js sends the mode alone, and a language.
    agent = headers.get("user-agent", "")
    return "accept-language" in headers or (agent.startswith("Mozilla/") and "PowerShell" not in agent)


def _is_public(name: str) -> bool:
    """Return whether a stranger could own this name. A single label, as Compose gives, is the network's."""
    return not name or ("." in name and not name.removesuffix(".").endswith(_PRIVATE_SUFFIXES))


def _host_name(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""


def _parse_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
