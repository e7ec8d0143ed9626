"""Who may ask: the holders of keys or, where there are no keys, anybody but a page of another site."""

import hashlib
import hmac
import ipaddress
from urllib.parse import urlsplit

from fastapi import HTTPException, Request

from cacheplace.wording import quoted
from cacheplace_worker.settings import Settings

_READS = {"GET", "HEAD"}
_OWNER_SALT = b"cacheplace job owner"
_OWNER_ROUNDS = 100_000


class Gate:
    def __init__(self, settings: Settings) -> None:
        keys = [key.get_secret_value().encode() for key in settings.api_keys]
        self._owners = {hashlib.sha256(key).digest(): _owner_of(key) for key in keys}
        self._names = {name.lower() for name in (*settings.allowed_hosts, settings.host, "localhost")}
        address = _address(settings.host)
        self._on_loopback = address.is_loopback if address else settings.host == "localhost"

    def admit(self, request: Request, key: str | None) -> str | None:
        """The owner of the caller's jobs, or None if the service has no keys. Reads the headers alone."""
        if self._owners:
            return self._holder(key)
        self._refuse_other_names(request)
        self._refuse_other_sites(request)
        return None

    def _holder(self, key: str | None) -> str:
        if key is None:
            detail = "this service needs an API key, sent as `Authorization: Bearer KEY`"
            raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})
        # Digests of one length, and every one of them, so that the time says nothing about any key.
        given = hashlib.sha256(key.encode()).digest()
        owners = [owner for digest, owner in self._owners.items() if hmac.compare_digest(digest, given)]
        if not owners:
            challenge = {"WWW-Authenticate": 'Bearer error="invalid_token"'}
            raise HTTPException(401, "the API key is not one of this service's", challenge)
        return owners[0]

    def _refuse_other_names(self, request: Request) -> None:
        """A site can point its own name at this machine, and its pages then count as ours (DNS rebinding)."""
        name = _host_name(f"//{request.headers.get('host', 'localhost')}")
        # Beyond loopback, programs use names that we cannot know. A browser's writes all have an Origin.
        checked = self._on_loopback or "origin" in request.headers
        if checked and name not in self._names and not _address(name):
            raise HTTPException(
                403,
                f"a service without API keys does not answer to the name {quoted(name)}: "
                "add it to CACHEPLACE_ALLOWED_HOSTS, or set CACHEPLACE_API_KEYS",
            )

    def _refuse_other_sites(self, request: Request) -> None:
        """Browsers say where a request comes from, and other programs say nothing."""
        headers = request.headers
        if "sec-fetch-site" in headers:
            ours = headers["sec-fetch-site"] in ("same-origin", "none")
        else:
            ours = "origin" not in headers or headers["origin"].partition("://")[2] == headers.get("host")
        if not ours and request.method not in _READS:
            raise HTTPException(403, "a service without API keys takes no orders from a page of another site")


def _owner_of(key: bytes) -> str:
    """What the store knows of a key. It is slow to compute, so that a backup is no help in guessing one."""
    return hashlib.pbkdf2_hmac("sha256", key, _OWNER_SALT, _OWNER_ROUNDS, 16).hex()


def _host_name(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
