"""The ways in which a call to Redis can fail, each with its message."""

from typing import NamedTuple

import redis
from redis.exceptions import MaxClientsReachedError
from redis.sentinel import MasterNotFoundError


class Failure(NamedTuple):
    """Why a call failed. The message holds no address, name or password, so any caller may be told it."""

    message: str
    is_permanent: bool = False
    """Whether it lasts until somebody changes the URL, the server's setup or its data."""


UNREACHABLE = Failure("Redis does not answer")
CLUSTER = Failure("Redis is a cluster, which is not supported: use one primary", is_permanent=True)
_READ_ONLY = Failure("Redis is a read-only replica: a failover is under way, or the URL names no primary")
_NO_PRIMARY = Failure("no Redis Sentinel names a primary: a failover is under way, or the service is unknown")
_NO_SENTINEL = Failure("no Redis Sentinel answers with a primary: check their addresses and their password")
_TOO_MANY_CLIENTS = Failure("Redis has too many clients: raise its maxclients")
_WRONG_PASSWORD = Failure("Redis rejects the user name or the password in its URL", is_permanent=True)
_OTHER = Failure("Redis rejects a command; the log has its reply", is_permanent=True)

# By the first word of the server's reply.
_BY_CODE = {
    "LOADING": Failure("Redis is still loading its data"),
    "BUSY": Failure("Redis is busy with a script that has run for too long"),
    "READONLY": _READ_ONLY,
    # A primary that becomes a replica says this to a worker that is waiting for a job.
    "UNBLOCKED": _READ_ONLY,
    "MASTERDOWN": Failure("Redis is a replica that has lost its primary"),
    "NOREPLICAS": Failure("Redis takes no writes: it has fewer replicas than its min-replicas-to-write"),
    "MISCONF": Failure("Redis takes no writes, because it cannot save to its disk, which may be full"),
    "OOM": Failure("Redis is full: delete some jobs, or give it more memory"),
    "NOAUTH": Failure("Redis requires a password, and its URL has none", is_permanent=True),
    "WRONGPASS": _WRONG_PASSWORD,
    "NOPERM": Failure("the Redis user lacks the permission for a command or a key", is_permanent=True),
    "DENIED": Failure("Redis is in protected mode, and refuses other machines", is_permanent=True),
    "WRONGTYPE": Failure(
        "a key in Redis has the wrong type: another program may be using the database", is_permanent=True
    ),
    **dict.fromkeys(["MOVED", "ASK", "TRYAGAIN", "CROSSSLOT", "CLUSTERDOWN"], CLUSTER),
}


def classify(error: redis.RedisError) -> Failure:
    """Return the failure that this error stands for."""
    # redis-py wraps the server's reply in another error when Sentinel's primary is demoted, or a MULTI fails.
    if type(error) in (redis.ConnectionError, redis.exceptions.ExecAbortError) and isinstance(
        error.__context__, redis.ResponseError
    ):
        error = error.__context__
    if failure := _BY_CODE.get(error.status_code or ""):
        return failure
    match error:
        case MasterNotFoundError():
            # The errors of the sentinels that did not answer follow a colon.
            return _NO_SENTINEL if " : " in str(error) else _NO_PRIMARY
        case MaxClientsReachedError():
            return _TOO_MANY_CLIENTS
        case redis.AuthenticationError():
            return _WRONG_PASSWORD
        case redis.ResponseError():
            return _OTHER
        case _:
            return UNREACHABLE


def describe(error: redis.RedisError) -> str:
    """Return the failure's message with the error's own words, for the log."""
    message = classify(error).message
    if isinstance(error, MasterNotFoundError):
        return message  # The error lists the options of each connection to a sentinel.
    # A server that does not know a command repeats its arguments, and those of HELLO include the password.
    reply = str(error).partition(", with args beginning with")[0]
    return f"{message} ({reply.strip()})"
