"""The settings that a worker needs, with their defaults. The app extends them for the whole service."""

import os
from pathlib import Path
from typing import Literal

from pydantic import Field
from pydantic_settings import BaseSettings, SettingsConfigDict

from cacheplace.liveness import MAX_SILENT_SECONDS
from cacheplace_worker.environment import VARIABLE_PREFIX, variable


def _default_data_dir() -> Path:
    # `Path.home` raises for a user who has no home, even if a Redis URL makes the folder needless.
    folder = os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share")  # noqa: PTH111
    return Path(folder, "cacheplace")


class WorkerSettings(BaseSettings):
    """Arguments win over `CACHEPLACE_*` environment variables, which win over the defaults."""

    model_config = SettingsConfigDict(
        env_prefix=VARIABLE_PREFIX,
        env_ignore_empty=True,
        use_attribute_docstrings=True,
        frozen=True,
        hide_input_in_errors=True,
    )

    threads: int | None = Field(default=None, ge=1)
    """Threads for each job; one for every core if left out."""
    data_dir: Path = Field(default_factory=_default_data_dir)
    """Where the embedded server keeps its data."""
    redis_url: str | None = None
    """A Redis or Valkey server to use instead of the embedded one."""
    log_format: Literal["text", "json"] = "text"
    """`json` writes each line of the log as one JSON object."""
    max_silent_seconds: float = Field(default=MAX_SILENT_SECONDS, ge=1, allow_inf_nan=False)
    """How long a job's process may show no sign of life before it is killed."""
    max_overrun_seconds: float = Field(default=600, gt=0, allow_inf_nan=False)
    """How long a job may solve beyond 1.1 times its time limit before it is taken to hang."""

    def worker_variables(self) -> dict[str, str]:
        """Return the environment variables that give these settings to a worker process."""
        values = self.model_dump(mode="json", include=set(WorkerSettings.model_fields))
        return {variable(name): "" if value is None else str(value) for name, value in values.items()}
