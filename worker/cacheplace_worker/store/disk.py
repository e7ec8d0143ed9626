"""The space on the disk under the embedded server."""

import shutil
from pathlib import Path
from typing import NamedTuple

# New jobs leave this much free, for the progress reports and heartbeats that the server also writes. Tuned.
MARGIN_BYTES = 64 * 2**20
# On a small disk the margin is this share instead, so that jobs still fit.
MAX_MARGIN_SHARE = 0.1


class DiskSpace(NamedTuple):
    """The free bytes of a disk, and how many of them new jobs must leave."""

    free: int
    margin: int


def read_disk_space(folder: Path) -> DiskSpace:
    usage = shutil.disk_usage(folder)
    return DiskSpace(usage.free, min(MARGIN_BYTES, int(MAX_MARGIN_SHARE * usage.total)))
