"""Every setting of the service, with its default."""

import os
from pathlib import Path
from typing import Literal

from pydantic import Field
from pydantic_settings import BaseSettings, SettingsConfigDict


def _default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share") / "cacheplace"


class Settings(BaseSettings):
    """Arguments win over `CACHEPLACE_*` environment variables, which win over the defaults."""

    model_config = SettingsConfigDict(
        env_prefix="CACHEPLACE_", env_ignore_empty=True, use_attribute_docstrings=True, frozen=True
    )

    host: str = "127.0.0.1"
    """The address to listen on."""
    port: int = Field(default=8000, ge=0, le=65535)
    """The port to listen on; 0 takes a free one."""
    workers: int = Field(default=1, ge=0)
    """How many jobs run at once; 0 starts the API alone."""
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
    max_body_bytes: int = Field(default=256 * 2**20, ge=1)
    """The largest request body, both as it is sent and after gunzip."""


def variable(name: str) -> str:
    """The environment variable of a setting."""
    return f"CACHEPLACE_{name.upper()}"
