"""A worker that `cacheplace serve` starts, with its settings in the environment."""

import sys

from worker.errors import CannotRunError
from worker.process import run_worker
from worker.settings import Settings

if __name__ == "__main__":
    try:
        run_worker(Settings())
    except CannotRunError as error:
        sys.exit(str(error))
