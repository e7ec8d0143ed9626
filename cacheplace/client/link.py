"""The client's HTTP: the address, the key, trying again, and refusals as errors."""

import re
import time
from collections.abc import Callable
from typing import Any

import httpx
from pydantic import BaseModel, ValidationError

from cacheplace.errors import CacheplaceError, Fault, InvalidInputError
from cacheplace.inputs.reading import Document

_RETRY_SECONDS = 0.5
_CONNECT_SECONDS = 10
_LOOPBACK = {"localhost", "127.0.0.1", "::1"}


class ServiceError(CacheplaceError):
    """The service refused a request or lost a job. `status` is that of the HTTP refusal, if there was one."""

    def __init__(self, detail: str, status: int | None = None) -> None:
        super().__init__(detail)
        self.status = status


class ServiceUnavailableError(ServiceError):
    """The service did not answer, or said that it cannot for now. A later try may succeed."""

    def __init__(self, detail: str, status: int | None = None, retry_after: float | None = None) -> None:
        super().__init__(detail, status)
        self.retry_after = retry_after


class Link:
    def __init__(self, url: str, api_key: str | None, timeout: float) -> None:
        address = _address(url)
        self._name = str(address.copy_with(userinfo=b""))  # A password stays out of messages.
        self._timeout = timeout
        # A proxy from the environment would reach its own loopback, not this machine's.
        direct = {f"all://{address.netloc.decode()}": None} if address.host in _LOOPBACK else None
        self._http = httpx.Client(base_url=address, mounts=direct, headers=_authorization(api_key, address))

    def close(self) -> None:
        self._http.close()

    def ask(self, kind: type[Document], method: str, path: str, **request: Any) -> Document:
        try:
            return kind.model_validate_json(self.send(method, path, **request).content)
        except ValidationError as error:
            raise ServiceError(f"{self._name} did not answer as a cacheplace service does") from error

    def send(
        self,
        method: str,
        path: str,
        *,
        known: bool = False,
        cancelled: Callable[[], bool] | None = None,
        **request: Any,
    ) -> httpx.Response:
        """Try until the timeout. A service that is not `known` to exist must take the first connection."""
        give_up_at = None
        while True:
            try:
                return self.send_once(method, path, **request)
            except ServiceUnavailableError as error:
                known = known or not isinstance(error.__cause__, httpx.ConnectError | httpx.TimeoutException)
                give_up_at = give_up_at or time.monotonic() + self._timeout
                pause = error.retry_after or _RETRY_SECONDS
                if not known or time.monotonic() + pause > give_up_at or (cancelled and cancelled()):
                    raise
                time.sleep(pause)

    def send_once(self, method: str, path: str, *, held: float = 0, **request: Any) -> httpx.Response:
        timeout = httpx.Timeout(self._timeout + max(held, 0), connect=min(self._timeout, _CONNECT_SECONDS))
        try:
            response = self._http.request(method, path, timeout=timeout, **request)
        except httpx.RequestError as error:
            cause = str(error) or type(error).__name__
            raise ServiceUnavailableError(f"no answer from {self._name}: {cause}") from error
        if not response.is_success:
            raise self._refusal(response)
        return response

    def _refusal(self, response: httpx.Response) -> CacheplaceError:
        status = response.status_code
        try:
            problem = _Problem.model_validate_json(response.content)
        except ValidationError:
            problem = _Problem(detail=f"{self._name} answered {status} {response.reason_phrase}")
        if status in (413, 422):
            faults = [Fault(fault.place, fault.cause) for fault in problem.errors]
            return InvalidInputError(faults or [Fault("", problem.detail)])
        if status in (429, 502, 503, 504):
            pause = response.headers.get("retry-after", "")
            return ServiceUnavailableError(
                problem.detail, status, float(pause) if pause.isdecimal() else None
            )
        return ServiceError(problem.detail, status)


class _Fault(BaseModel):
    place: str
    cause: str


class _Problem(BaseModel):
    """What the client uses of an RFC 9457 answer."""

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
    if not api_key:
        return {}
    # httpx would quote a bad header, and so the key, in its error.
    if not re.fullmatch(r"[!-~]+", api_key := api_key.strip()):
        raise InvalidInputError([Fault("the API key", "must be ASCII text with no spaces")])
    if address.userinfo:
        raise InvalidInputError([Fault("the API key", "does not go with a password in the URL")])
    return {"Authorization": f"Bearer {api_key}"}
