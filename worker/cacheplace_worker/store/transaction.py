"""Writes that happen together or not at all, and only if what was read for them still holds.

WATCH and MULTI would do the same, but a full server rejects every MULTI, even one that deletes.
"""

from collections.abc import Sequence
from typing import Any

from redis import Redis

from cacheplace_worker.store import keys

# ARGV holds whether to write and the number of conditions, then commands, each after its length. A condition
# ends with its reply. Redis undoes nothing when a script fails, so each write is first checked for the
# user's permission and its key's type. An announcement may fail, since a user need not have any channel.
_SCRIPT = """
local types = {
    HSET = 'hash', HDEL = 'hash', HINCRBY = 'hash', HINCRBYFLOAT = 'hash', SADD = 'set', SREM = 'set',
    ZADD = 'zset', ZREM = 'zset', LPUSH = 'list', RPUSH = 'list', LREM = 'list',
}
local conditions, at = tonumber(ARGV[2]), 3
local should_write, writes = ARGV[1] == '1', {}
while at <= #ARGV do
    local last = at + tonumber(ARGV[at])
    local name, key = ARGV[at + 1], ARGV[at + 2]
    if conditions > 0 then
        conditions = conditions - 1
        if tostring(redis.call(unpack(ARGV, at + 1, last - 1)) or '') ~= ARGV[last] and should_write then
            return 0
        end
    else
        if name ~= 'PUBLISH' and not redis.acl_check_cmd(unpack(ARGV, at + 1, last)) then
            return redis.error_reply('NOPERM this user may not run ' .. name .. ' on ' .. key)
        end
        local found = types[name] and redis.call('TYPE', key).ok
        if found and found ~= 'none' and found ~= types[name] then
            return redis.error_reply('WRONGTYPE ' .. key .. ' is a ' .. found .. ', not a ' .. types[name])
        end
        writes[#writes + 1] = {unpack(ARGV, at + 1, last)}
    end
    at = last + 1
end
if not should_write then
    return 0
end
for _, write in ipairs(writes) do
    local call = write[1] == 'PUBLISH' and redis.pcall or redis.call
    call(unpack(write))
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
        return bool(self._run(self._redis, should_write=True, even_if_full=even_if_full))

    @staticmethod
    def commit_each(transactions: Sequence["Transaction"], *, even_if_full: bool) -> bool:
        """Commit these one after another, in one round trip. Return whether all of them made their writes."""
        pipeline = transactions[0]._redis.pipeline(transaction=False)
        for transaction in transactions:
            transaction._run(pipeline, should_write=True, even_if_full=even_if_full)
        replies = pipeline.execute(raise_on_error=False)
        # The pipeline's own error would quote the command, with all its data.
        for error in (reply for reply in replies if isinstance(reply, Exception)):
            raise error
        return all(replies)

    def check(self) -> None:
        """Raise the error with which the server would reject these writes, if any, but make none of them."""
        self._run(self._redis, should_write=False, even_if_full=False)

    def _run(self, client: Redis, *, should_write: bool, even_if_full: bool) -> object:
        commands = [*self._conditions, *(command for command, _ in self.writes.command_stack)]
        arguments = [word for command in commands for word in (len(command), *command)]
        # A server that takes no writes rejects a script with this header before it runs.
        header = "#!lua flags=allow-oom" if even_if_full else "#!lua"
        return client.eval(header + _SCRIPT, 0, int(should_write), len(self._conditions), *arguments)
