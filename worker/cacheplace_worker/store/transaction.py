"""Writes that happen together or not at all, and only if what was read for them still holds.

WATCH and MULTI would do the same, but a full server rejects every MULTI, even one that deletes.
"""

from typing import Any

from redis import Redis

from cacheplace_worker.store import keys

# ARGV holds the number of conditions, then commands, each after its length. A condition ends with its reply.
_SCRIPT = """
local conditions, at = tonumber(ARGV[1]), 2
while at <= #ARGV do
    local last = at + tonumber(ARGV[at])
    if conditions == 0 then
        redis.call(unpack(ARGV, at + 1, last))
    elseif tostring(redis.call(unpack(ARGV, at + 1, last - 1)) or '') == ARGV[last] then
        conditions = conditions - 1
    else
        return 0
    end
    at = last + 1
end
return 1
"""


class Transaction:
    """Conditions and `writes`, which one Lua script checks and carries out."""

    def __init__(self, redis: Redis) -> None:
        # The pipeline only collects commands, and is never executed.
        self.writes = redis.pipeline()
        self.writes.multi()
        self._redis = redis
        self._conditions: list[tuple[Any, ...]] = []

    def require(self, *command: str, reply: bytes | int | None) -> None:
        """Commit only if this command then gives this reply."""
        self._conditions.append((*command, b"" if reply is None else reply))

    def require_current_attempt(self, job_id: str, fencing_token: str) -> None:
        """Commit only if this attempt is still current, so that one which was replaced cannot write.

        The index of running attempts changes in the same transaction as the record, so the two agree.
        """
        self.require("HEXISTS", keys.RUNNING, keys.running_entry(job_id, fencing_token), reply=1)

    def commit(self, *, even_if_full: bool = True) -> bool:
        """Make the writes if every condition holds, and return whether it did.

        Without `even_if_full`, a server that is at its memory limit raises `OutOfMemoryError`.
        """
        commands = [*self._conditions, *(command for command, _ in self.writes.command_stack)]
        arguments = [word for command in commands for word in (len(command), *command)]
        header = "#!lua flags=allow-oom" if even_if_full else "#!lua"
        return bool(self._redis.eval(header + _SCRIPT, 0, len(self._conditions), *arguments))
