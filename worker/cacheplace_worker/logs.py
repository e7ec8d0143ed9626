"""The log of the API and the workers, on standard error: text, or a JSON object on each line."""

import json
import logging
from datetime import UTC, datetime

from cacheplace_worker.settings import WorkerSettings


def start_logging(settings: WorkerSettings) -> None:
    """Log the service's own events from INFO up, and those of other packages from WARNING up."""
    handler = logging.StreamHandler()
    if settings.log_format == "json":
        handler.setFormatter(_JsonFormatter())
    logging.basicConfig(
        level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s", handlers=[handler]
    )
    for package in ("cacheplace_app", "cacheplace_worker", "cacheplace.compile_log"):
        logging.getLogger(package).setLevel(logging.INFO)


class _JsonFormatter(logging.Formatter):
    """Writes an event as one JSON object, without the fields that do not apply."""

    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname,
            "logger": record.name,
            "process": record.process,
            "job_id": getattr(record, "job_id", None),
            "message": record.getMessage(),
            "exception": self.formatException(record.exc_info) if record.exc_info else None,
        }
        return json.dumps({name: value for name, value in fields.items() if value is not None})
