"""Keeps the embedded server up, and able to delete, while something fills its disk."""

import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from redis import Redis, RedisError

from cacheplace_worker.store.clients import connect
from cacheplace_worker.store.disk import DiskSpace, read_disk_space

logger = logging.getLogger(__name__)

# Shorter than the pause before a restart, so that a server which met a full disk does not meet it twice.
POLL_SECONDS = 0.25
# These three are shares of the margin that new jobs leave free. The disk counts as full below the first, and
# until it is above the second. That is less than 1, so that no job is accepted while syncing is relaxed.
FULL_SHARE = 0.125
RECOVERED_SHARE = 0.75
SPARE_FILE_SHARE = 0.25
# A rewrite shrinks the append-only file to about the size of the data, so it pays from this multiple on.
MIN_REWRITE_FACTOR = 2


class DiskGuard:
    """Holds a spare file while the disk has room. When it has none, frees that file and relaxes syncing."""

    def __init__(self, folder: Path, server_arguments: list[str]) -> None:
        """Add the sync policy to the server's arguments, where it is kept up to date for each restart."""
        self._folder = folder
        self._spare_file = folder / "spare-space"
        self._is_full = False
        self._server_arguments = server_arguments
        server_arguments += ["--appendfsync", self._sync_policy]
        self._check_disk()

    @contextmanager
    def watching(self, url: str) -> Iterator[None]:
        """Watch the disk of the server at this URL from a thread, within the block."""
        stopping = threading.Event()
        threading.Thread(target=self._watch, args=(url, stopping), daemon=True).start()
        try:
            yield
        finally:
            stopping.set()

    def _watch(self, url: str, stopping: threading.Event) -> None:
        applied_policy = None
        # The thread has its own client, since one that another thread closes fails in the middle of a read.
        with connect(url) as redis:
            while not stopping.wait(POLL_SECONDS):
                with suppress(RedisError, OSError):
                    space = self._check_disk()
                    if applied_policy != self._sync_policy:
                        redis.config_set("appendfsync", self._sync_policy)
                        applied_policy = self._sync_policy
                    _rewrite_if_it_helps(redis, space)

    @property
    def _sync_policy(self) -> str:
        # Only "always" has a write on disk before it is confirmed, but with it a failed write ends the
        # server. With "everysec", the server rejects writes instead, and goes on answering reads.
        return "everysec" if self._is_full else "always"

    def _check_disk(self) -> DiskSpace:
        space = read_disk_space(self._folder)
        is_full = space.free < (RECOVERED_SHARE if self._is_full else FULL_SHARE) * space.margin
        if is_full and not self._is_full:
            logger.warning("the disk of %s is full: new jobs are rejected until it has room", self._folder)
        elif self._is_full and not is_full:
            logger.info("the disk of %s is no longer full", self._folder)
        self._is_full = is_full
        self._server_arguments[-1] = self._sync_policy
        if is_full:
            self._spare_file.unlink(missing_ok=True)
        elif space.free >= RECOVERED_SHARE * space.margin and not self._spare_file.exists():
            # Random bytes take their space even on a file system that compresses.
            with suppress(OSError):
                self._spare_file.write_bytes(os.urandom(int(SPARE_FILE_SHARE * space.margin)))
        return space


def _rewrite_if_it_helps(redis: Redis, space: DiskSpace) -> None:
    """Have the server give back the space of deleted jobs, if the disk is short of it and the copy fits."""
    info = redis.info("memory", "persistence")
    data_bytes = info["used_memory"]
    if (
        data_bytes < space.free < MIN_REWRITE_FACTOR * (data_bytes + space.margin)
        and info["aof_current_size"] > MIN_REWRITE_FACTOR * data_bytes
        and not info["aof_rewrite_in_progress"]
    ):
        redis.bgrewriteaof()
