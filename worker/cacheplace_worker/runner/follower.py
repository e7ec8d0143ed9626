"""A follower holds some of a job's shards in memory, and runs the leader's commands on them.

Redis may lose a message in a restart or a failover. So the leader repeats a command that has no reply, and a
follower that gets one again repeats its reply.
"""

import logging
import os
import time
from contextlib import suppress
from functools import partial

from cacheplace.optimize.distributed.array_store import ArrayStore
from cacheplace.optimize.distributed.host import Command, Replies, ShardHost, start_without_objects
from cacheplace.optimize.distributed.messages import dump_message, load_message
from cacheplace.optimize.distributed.source import open_source
from cacheplace.optimize.distributed.stored_names import BlobKind, blob_name
from cacheplace_worker.errors import SupersededError, UnknownJobError
from cacheplace_worker.runner.attempt import Attempt
from cacheplace_worker.runner.job_clock import JobClock
from cacheplace_worker.store import keys
from cacheplace_worker.store.blob_store import RedisBlobStore
from cacheplace_worker.store.mailbox import Envelope, Mailbox
from cacheplace_worker.store.parts import CHUNK_BYTES
from cacheplace_worker.store.records import Record
from cacheplace_worker.store.stored_names import Part

# A lost message delays a job by this long. A step that takes longer costs only one small repeat in this time.
REPEAT_SECONDS = 3


class _Link:
    """One end of the connection to a follower. A message of over a chunk goes as a blob, and an empty one."""

    def __init__(self, attempt: Attempt, blobs: RedisBlobStore, follower_token: str) -> None:
        self._blobs = blobs
        self._follower_token = follower_token
        self.commands, self.replies = (
            Mailbox(attempt.store.redis, key(attempt.job_id, follower_token), attempt.job_id, follower_token)
            for key in (keys.commands, keys.replies)
        )

    def wrap(self, number: int, message: Command | Replies) -> Envelope:
        if len(packed := dump_message(message)) <= CHUNK_BYTES:
            return Envelope(number, packed)
        self._blobs[self._blob_name(type(message))] = packed
        return Envelope(number, b"")

    def unwrap(self, envelope: Envelope, kind: type) -> bytes:
        return envelope.message or self._blobs[self._blob_name(kind)]

    def _blob_name(self, kind: type) -> str:
        # Each message replaces the last one in its direction, which has been answered.
        return blob_name(BlobKind.MESSAGE, self._follower_token, int(kind is Replies))


class RemoteFollower:
    """The library's `Follower`, as the leader sees it."""

    def __init__(self, attempt: Attempt, blobs: RedisBlobStore, fencing_token: str) -> None:
        self.fencing_token = fencing_token
        self._attempt = attempt
        self._link = _Link(attempt, blobs, fencing_token)
        self._sent = Envelope(0, b"")

    def send(self, command: Command) -> None:
        self._sent = self._link.wrap(self._sent.number + 1, command)
        self._attempt.retry(partial(self._link.commands.put, self._sent))

    def receive(self) -> Replies | None:
        link, retry = self._link, self._attempt.retry
        repeat_at = time.monotonic() + REPEAT_SECONDS
        while True:
            envelope = retry(link.replies.take)
            if envelope and envelope.number == self._sent.number:
                replies: Replies = load_message(link.unwrap(envelope, Replies))
                return replies
            if not self._attempt.read_record().has_attempt(self.fencing_token):
                break
            if time.monotonic() > repeat_at:
                retry(partial(link.commands.put, self._sent))
                repeat_at = time.monotonic() + REPEAT_SECONDS
        if not self._attempt.is_current():
            raise SupersededError
        self._attempt.log(logging.WARNING, "has lost a follower, whose shards the leader takes over")
        return None


def follow(attempt: Attempt, record: Record) -> Record:
    """Run commands until the attempt is ended. After an error, leave the shards to the leader."""
    attempt.log(logging.INFO, f"has a follower in process {os.getpid()}")
    try:
        with suppress(SupersededError), JobClock(attempt) as clock:
            _run_commands(attempt, clock, record)
    except UnknownJobError:
        raise
    except Exception as error:
        attempt.log(logging.ERROR, "has a follower that met an error", error)
    return attempt.update_with_retry(lambda record: record.lose_attempt(attempt.fencing_token))


def _run_commands(attempt: Attempt, clock: JobClock, record: Record) -> None:
    source, blobs = open_source(attempt.read_part(Part.PROBLEM)), attempt.blobs()
    blobs.is_urgent = cancelled = clock.cancel_event.is_set
    link, reply = _Link(attempt, blobs, attempt.fencing_token), Envelope(0, b"")
    with start_without_objects(
        source.outline, record.options, cancelled, attempt.threads, clock.spent_seconds()
    ) as context:
        host = ShardHost(context, source, ArrayStore(blobs))
        while (envelope := attempt.retry(link.commands.take)) or attempt.is_current():
            if envelope and envelope.number > reply.number:
                command: Command = load_message(link.unwrap(envelope, Command))
                host.keep_only(command.arguments)
                reply = link.wrap(envelope.number, host.run(command))
            if envelope:
                attempt.retry(partial(link.replies.put, reply))
