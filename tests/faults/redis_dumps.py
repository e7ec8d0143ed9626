"""A Redis database as JSON: a list of [command, key, word...], where a word is text or {"base64": ...}."""

from base64 import b64decode, b64encode

# For each type of key, the commands that read all of it and write it back.
COMMANDS = {
    "string": (lambda redis, key: [redis.get(key)], "SET"),
    "list": (lambda redis, key: redis.lrange(key, 0, -1), "RPUSH"),
    "set": (lambda redis, key: sorted(redis.smembers(key)), "SADD"),
    "hash": (lambda redis, key: [word for pair in redis.hgetall(key).items() for word in pair], "HSET"),
    "zset": (
        lambda redis, key: [
            word
            for name, score in redis.zrange(key, 0, -1, withscores=True)
            for word in (b"%r" % score, name)
        ],
        "ZADD",
    ),
}


def dump(redis):
    """Return the commands that write every key of this database."""
    commands = []
    for key in sorted(redis.keys()):
        read, write = COMMANDS[redis.type(key).decode()]
        commands.append([write, key.decode(), *map(_as_word, read(redis, key))])
    return commands


def restore(redis, commands):
    """Write a dump's keys to a server."""
    with redis.pipeline() as writes:
        for command, key, *words in commands:
            writes.execute_command(command, key, *map(as_bytes, words))
        writes.execute()


def as_bytes(word):
    return word.encode() if isinstance(word, str) else b64decode(word["base64"])


def _as_word(value):
    return value.decode() if value.isascii() else {"base64": b64encode(value).decode()}
