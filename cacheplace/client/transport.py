"""The client's HTTP layer: the address, the API key, retries, and exceptions for error responses."""

import re
import time
from collections.abc import Callable
from typing import Any

import httpx
from pydantic import BaseModel, ValidationError

from cacheplace.errors import CacheplaceError, Fault, InvalidInputError, TooLargeError
from cacheplace.inputs.reading import Document

# This is the pause before a retry if the service names none. It is short, so a restart is soon noticed.
_RETRY_SECONDS = 0.5
# A wrong address should fail long before the timeout for a response has passed.
_CONNECT_SECONDS = 10
_LOOPBACK = {"localhost", "127.0.0.1", "::1"}


class ServiceError(CacheplaceError):
    """The service rejected a request or lost a job. `status` is the HTTP status, if there was one."""

    def __init__(self, detail: str, status: int | None = None) -> None:
        super().__init__(detail)
        self.status = status


class ServiceUnavailableError(ServiceError):
    """The service did not respond, or said that it is unavailable. A later try may succeed."""

    def __init__(self, detail: str, status: int | None = None, retry_after: float | None = None) -> None:
        super().__init__(detail, status)
        self.retry_after = retry_after


class Transport:
    """An HTTP connection to one service, which retries while the service is unavailable."""

    def __init__(self, url: str, api_key: str | None, timeout: float) -> None:
        address = _address(url)
        self._name = str(address.copy_with(userinfo=b""))  # A password stays out of messages.
        self._timeout = timeout
        # A proxy from the environment would reach its own loopback, not this machine's.
        direct = {f"all://{address.netloc.decode()}": None} if address.host in _LOOPBACK else None
        self._http = httpx.Client(base_url=address, mounts=direct, headers=_authorization(api_key, address))

    def close(self) -> None:
        self._http.close()

    def request_document(self, kind: type[Document], method: str, path: str, **request: Any) -> Document:
        """Send a request, with retries, and return the response as this kind of document."""
        try:
            return kind.model_validate_json(self.send(method, path, **request).content)
        except ValidationError as error:
            raise ServiceError(f"{self._name} did not answer as a cacheplace service does") from error

    def send(
        self,
        method: str,
        path: str,
        *,
        known_to_exist: bool = False,
        cancelled: Callable[[], bool] | None = None,
        **request: Any,
    ) -> httpx.Response:
        """Send a request, and retry until the timeout while the service is unavailable.

        Without `known_to_exist`, a failure to reach the service at the first try is not retried.
        """
        give_up_at = None
        while True:
            try:
                return self.send_once(method, path, **request)
            except ServiceUnavailableError as error:
                unreached = isinstance(error.__cause__, httpx.ConnectError | httpx.TimeoutException)
                known_to_exist = known_to_exist or not unreached
                give_up_at = give_up_at or time.monotonic() + self._timeout
                pause = error.retry_after or _RETRY_SECONDS
                if not known_to_exist or time.monotonic() + pause > give_up_at or (cancelled and cancelled()):
                    raise
                time.sleep(pause)

    def send_once(
        self, method: str, path: str, *, long_poll_seconds: float = 0, **request: Any
    ) -> httpx.Response:
        """Send a request with no retry. The service may hold its response back for `long_poll_seconds`."""
        timeout = httpx.Timeout(
            self._timeout + max(long_poll_seconds, 0), connect=min(self._timeout, _CONNECT_SECONDS)
        )
        try:
            response = self._http.request(method, path, timeout=timeout, **request)
        except httpx.RequestError as error:
            cause = str(error) or type(error).__name__
            raise ServiceUnavailableError(f"no answer from {self._name}: {cause}") from error
        if not response.is_success:
            raise self._error_for(response)
        return response

    def _error_for(self, response: httpx.Response) -> CacheplaceError:
        """Return the exception that stands for an error response."""
        status = response.status_code
        try:
            problem = _ProblemDetails.model_validate_json(response.content)
        except ValidationError:
            problem = _ProblemDetails(detail=f"{self._name} answered {status} {response.reason_phrase}")
        if status in (413, 422):
            faults = [Fault(fault.place, fault.cause) for fault in problem.errors]
            kind = TooLargeError if status == 413 else InvalidInputError
            return kind(faults or [Fault("", problem.detail)])
        if status in (429, 502, 503, 504):
            pause = response.headers.get("retry-after", "")
            return ServiceUnavailableError(
                problem.detail, status, float(pause) if pause.isdecimal() else None
            )
        return ServiceError(problem.detail, status)


class _Fault(BaseModel):
    """One entry of the `errors` of an error response."""

    place: str
    cause: str


class _ProblemDetails(BaseModel):
    """The fields that the client uses of an RFC 9457 error response."""

    detail: str
    errors: list[_Fault] = []


def _address(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url)
        if address.scheme in ("http", "https") and address.host and (address.port or 0) < 2**16:
            return address
    except (httpx.InvalidURL, UnicodeError):
        pass
    raise InvalidInputError([Fault("url", "must look like http://HOST:PORT or https://HOST")])


def _authorization(api_key: str | None, address: httpx.URL) -> dict[str, str]:
    """Return the header that carries the API key, or no header if there is no key."""
    if not api_key:
        return {}
    # httpx would quote a bad header, and so the key, in its error.
    if not re.fullmatch(r"[!-~]+", api_key := api_key.strip()):
        raise InvalidInputError([Fault("the API key", "must be ASCII text with no spaces")])
    if address.userinfo:
        raise InvalidInputError([Fault("the API key", "does not go with a password in the URL")])
    return {"Authorization": f"Bearer {api_key}"}
