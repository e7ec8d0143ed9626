"""A worker that `cacheplace serve` starts, with its settings in the environment."""

import sys

from cacheplace_worker.errors import CannotRunError
from cacheplace_worker.runner.rq_worker import run_worker
from cacheplace_worker.settings import WorkerSettings

if __name__ == "__main__":
    try:
        run_worker(WorkerSettings())
    except CannotRunError as error:
        sys.exit(str(error))
