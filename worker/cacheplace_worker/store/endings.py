"""Listening for the announcements of jobs that end."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from redis import Redis, RedisError

from cacheplace_worker.store import keys
from cacheplace_worker.store.clients import MAX_CONNECTION_SECONDS

# The listening thread notices within this time that it should stop.
POLL_SECONDS = 0.2
# The pause after Redis was unavailable, or refused the channel to this user.
RESUBSCRIBE_SECONDS = 2


@contextmanager
def listening(redis: Redis, on_ending: Callable[[str], object]) -> Iterator[None]:
    """Report jobs that end, from a thread. Some may be missed, and all are if the user has no channels."""
    stopping = threading.Event()
    has_tried = threading.Event()

    def listen_for_a_while() -> None:
        # A subscription sends nothing, so it would never notice that its server is frozen or replaced.
        deadline = time.monotonic() + MAX_CONNECTION_SECONDS
        with redis.pubsub() as subscription:
            subscription.subscribe(keys.ENDINGS)
            while time.monotonic() < deadline and not stopping.is_set():
                message = subscription.get_message(timeout=POLL_SECONDS)
                has_tried.set()
                if message and message["type"] == "message" and not stopping.is_set():
                    on_ending(message["data"].decode())

    def keep_listening() -> None:
        while not stopping.is_set():
            try:
                listen_for_a_while()
            except RedisError:
                has_tried.set()
                stopping.wait(RESUBSCRIBE_SECONDS)

    threading.Thread(target=keep_listening, daemon=True).start()
    has_tried.wait(RESUBSCRIBE_SECONDS)
    try:
        yield
    finally:
        stopping.set()
