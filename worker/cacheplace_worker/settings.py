"""Every setting of the service, with its default. Those that limit an instance are in `Limits`."""

import os
import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, SecretStr, field_validator
from pydantic_core import PydanticCustomError
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from cacheplace.inputs.limits import Limits, variable

_KEY = re.compile(r"[A-Za-z0-9._~+/=-]{16,}")


def _default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share") / "cacheplace"


class Settings(BaseSettings, Limits):
    """Arguments win over `CACHEPLACE_*` environment variables, which win over the defaults."""

    model_config = SettingsConfigDict(
        env_prefix="CACHEPLACE_",
        env_ignore_empty=True,
        use_attribute_docstrings=True,
        frozen=True,
        hide_input_in_errors=True,
    )

    host: str = "127.0.0.1"
    """The address to listen on."""
    port: int = Field(default=8000, ge=0, le=65535)
    """The port to listen on; 0 takes a free one."""
    workers: int = Field(default=1, ge=0)
    """How many workers to start; 0 starts the API alone."""
    threads: int | None = Field(default=None, ge=1)
    """Threads for each job; one for every core if left out."""
    data_dir: Path = Field(default_factory=_default_data_dir)
    """Where the embedded Valkey keeps its data."""
    redis_url: str | None = None
    """A Redis or Valkey server to use instead of the embedded one."""
    retention_days: float = Field(default=7, gt=0, le=36500)
    """How long a job can be read after it has ended."""
    log_format: Literal["text", "json"] = "text"
    """`json` writes each line of the log as one JSON object."""
    max_store_bytes: int | None = Field(default=None, ge=1)
    """The most memory that the embedded Valkey may use; no limit if left out."""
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

    @field_validator("api_keys", "allowed_hosts", mode="before")
    @classmethod
    def _split(cls, value: object) -> object:
        return [entry.strip() for entry in value.split(",")] if isinstance(value, str) else value

    @field_validator("api_keys")
    @classmethod
    def _usable(cls, keys: tuple[SecretStr, ...]) -> tuple[SecretStr, ...]:
        for number, key in enumerate(keys, 1):
            if not _KEY.fullmatch(key.get_secret_value()):
                message = "key {number} must be at least 16 letters, digits or characters of -._~+/="
                raise PydanticCustomError("bad_key", message, {"number": number})
        return keys

    def as_variables(self) -> dict[str, str]:
        """The environment that gives these settings to a worker, which has no use for keys and names."""
        values = self.model_dump(mode="json") | {"api_keys": None, "allowed_hosts": None}
        return {variable(name): "" if value is None else str(value) for name, value in values.items()}
