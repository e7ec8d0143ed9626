"""The messages between a leader and one follower, as a Redis list in each direction."""

from typing import NamedTuple

from redis import Redis

from cacheplace_worker.store.transaction import Transaction

# A reader waits this long at a time, and then checks that the other end is still there.
WAIT_SECONDS = 0.25
# A list holds one message, and the repeats of it that were sent while its reader was busy.
MAX_REPEATS = 1000
_NUMBER_BYTES = 8


class Envelope(NamedTuple):
    """A message, and the number of the command that it is or that it answers."""

    number: int
    message: bytes


class Mailbox:
    """One direction's list. It exists only while the follower's attempt is current."""

    def __init__(self, redis: Redis, key: str, job_id: str, follower_token: str) -> None:
        self._redis = redis
        self._key = key
        self._job_id = job_id
        self._follower_token = follower_token

    def put(self, envelope: Envelope) -> None:
        transaction = Transaction(self._redis)
        transaction.require_current_attempt(self._job_id, self._follower_token)
        transaction.writes.rpush(self._key, envelope.number.to_bytes(_NUMBER_BYTES) + envelope.message)
        transaction.commit()

    def take(self) -> Envelope | None:
        """Empty the list and return its newest message, or None if none comes soon."""
        popped = self._redis.execute_command(  # type: ignore[no-untyped-call]
            "BLMPOP", WAIT_SECONDS, 1, self._key, "RIGHT", "COUNT", MAX_REPEATS
        )
        if not popped:
            return None
        _, (newest, *_) = popped
        return Envelope(int.from_bytes(newest[:_NUMBER_BYTES]), newest[_NUMBER_BYTES:])
