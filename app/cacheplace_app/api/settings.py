"""The settings of the service, with their defaults."""

import re
from typing import Annotated

from pydantic import Field, SecretStr, field_validator
from pydantic_core import PydanticCustomError
from pydantic_settings import NoDecode

from cacheplace_app.api.limits import Limits
from cacheplace_app.api.root_path import ROOT_PATH
from cacheplace_worker.environment import variable
from cacheplace_worker.settings import WorkerSettings

_API_KEY = re.compile(r"[A-Za-z0-9._~+/=-]{16,}")
_SERVICE_LINK = re.compile(r"(tcp|udp|sctp)://.+:\d+")


class ServiceSettings(WorkerSettings, Limits):
    """A worker's settings, the limits on an instance, and the settings of the API and of `serve`."""

    host: str = "127.0.0.1"
    """The address to listen on."""
    port: int = Field(default=8000, ge=0, le=65535)
    """The port to listen on; 0 takes a free one."""
    root_path: str = ""
    """The path prefix under which a proxy publishes the service, such as `/cacheplace`."""
    workers: int = Field(default=1, ge=0)
    """How many workers to start; 0 starts the API alone."""
    retention_days: float = Field(default=7, gt=0, le=36500)
    """How long a job can be read after it has ended."""
    max_store_bytes: int | None = Field(default=None, ge=1)
    """The most memory that the embedded server may use; no limit if left out."""
    store_timeout_seconds: float = Field(default=5, gt=0, le=3600)
    """How long the API waits for Redis before it answers 503."""

    api_keys: Annotated[tuple[SecretStr, ...], NoDecode] = ()
    """Bearer keys, with commas between them. If there are none, the service asks for none."""
    allowed_hosts: Annotated[tuple[str, ...], NoDecode] = ()
    """The names, besides `localhost`, that a service without keys answers to, with commas between them."""

    max_gunzipped_bytes: int | None = Field(default=None, ge=1)
    """The largest JSON body after gunzip; `max_body_bytes` if left out."""
    max_bytes_in_flight: int = Field(default=2 * 2**30, ge=1)
    """The most bytes that the bodies of all requests may take at once. A lone request is not held to it."""
    max_wait: float = Field(default=3600, ge=0, allow_inf_nan=False)
    """The longest `wait`, in seconds."""
    max_queued_jobs: int = Field(default=1000, ge=1)
    """The most jobs that may wait for a worker."""

    @field_validator("port", mode="before")
    @classmethod
    def _ignore_service_link(cls, value: object) -> object:
        """Kubernetes sets CACHEPLACE_PORT to the address of a Service of that name, which is no setting."""
        is_link = isinstance(value, str) and _SERVICE_LINK.fullmatch(value)
        return cls.model_fields["port"].default if is_link else value

    @field_validator("root_path")
    @classmethod
    def _check_root_path(cls, path: str) -> str:
        if not ROOT_PATH.fullmatch(path := path.removesuffix("/")):
            message = "it must be a path such as /cacheplace, made of letters, digits and -._~"
            raise PydanticCustomError("bad_root_path", message)
        return path

    @field_validator("api_keys", "allowed_hosts", mode="before")
    @classmethod
    def _split_at_commas(cls, value: object) -> object:
        return [entry.strip() for entry in value.split(",")] if isinstance(value, str) else value

    @field_validator("api_keys")
    @classmethod
    def _check_keys(cls, keys: tuple[SecretStr, ...]) -> tuple[SecretStr, ...]:
        for number, key in enumerate(keys, 1):
            if not _API_KEY.fullmatch(key.get_secret_value()):
                message = "key {number} must be at least 16 letters, digits or characters of -._~+/="
                raise PydanticCustomError("bad_key", message, {"number": number})
        return keys

    def worker_variables(self) -> dict[str, str]:
        """Return a worker's variables, with the keys and host names blanked since it has no use for them."""
        return super().worker_variables() | {variable("api_keys"): "", variable("allowed_hosts"): ""}
