"""A store that holds every kind of key, as a file. Run this module to write the file anew.

Once a release is out, keep its file for good: it is what later releases must still read.
"""

import json
import tempfile
from base64 import b64decode, b64encode
from pathlib import Path
from unittest.mock import patch

from cacheplace.inputs.building import build_problem
from cacheplace.inputs.reading import parse
from cacheplace.model.archive import pack
from cacheplace.optimize.distributed import splitting
from cacheplace.optimize.driver import solve_problem
from cacheplace.schema import Instance, Options
from cacheplace_worker.processes.embedded import embedded_server
from cacheplace_worker.runner.attempt import Attempt, current_attempt
from cacheplace_worker.runner.checkpoints import Saver
from cacheplace_worker.runner.tasks import solve_job
from cacheplace_worker.store.connection import connect
from cacheplace_worker.store.job_store import JobStore
from cacheplace_worker.store.records import Idempotency, Record

FILE = Path(__file__).with_name("stored_jobs_1.json")
# Each site keeps its favourite, and gets 3 requests for the other's at 10.
INSTANCE = {
    "caches": [{"id": "oslo", "capacity": 1}, {"id": "rome", "capacity": 1}],
    "access_cost": [[0, 10], [10, 0]],
    "demand": {"oslo": {"ski": 9, "sun": 3}, "rome": {"ski": 3, "sun": 9}},
}
PLACEMENT = {"oslo": ["ski"], "rome": ["sun"]}
PHI = 60
CLAIM = Idempotency(key="digest of a key", body="digest of a body")
OWNER = "digest of an API key"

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


def usage(redis):
    """Write the file's keys to a server, and give the ids of its jobs by name."""
    stored = json.usages(FILE.read_text())
    with redis.pipeline() as writes:
        for command, key, *words in stored["commands"]:
            values = [word if isinstance(word, str) else b64decode(word["base64"]) for word in words]
            writes.execute_command(command, key, *values)
        writes.execute()
    return stored["jobs"]


def _commands(redis):
    for key in sorted(redis.keys()):
        read, write = COMMANDS[redis.type(key).decode()]
        words = [
            word.decode() if word.isascii() else {"base64": b64encode(word).decode()}
            for word in read(redis, key)
        ]
        yield [write, key.decode(), *words]


def _make_jobs(store):
    problem = build_problem(parse(Instance, INSTANCE))

    def create(problem=problem, claim=None, owner=None, workers=1):
        return store.create(
            Record.new(Options(workers=workers), 7 * 86400, claim, owner), pack(problem)
        ).job.id

    def solved(job_id):
        current_attempt.set(Attempt(job_id, "attempt", store, 1))
        solve_job(job_id)
        return job_id

    def interrupted(job_id):
        attempt = Attempt(job_id, "attempt", store, 1)
        store.start(job_id, attempt.token)
        with Saver(attempt, problem, Options()) as saver:
            solve_problem(problem, Options(), on_placement=saver.note)
            saver.save_now()
        return job_id

    def half_spread(job_id):
        with patch.multiple(splitting, MIN_OBJECTS_PER_SHARD=1, MIN_SLOTS_PER_CACHE=0):
            while store.read(job_id).round < 3 or len(store.read(job_id).waiting) == 2:
                solved(job_id)
        return job_id

    crowded = INSTANCE | {"objects": [{"id": "ski", "size": 2}, {"id": "sun", "size": 2}]}
    crowded["caches"] = [{"id": "oslo", "capacity": 3}, {"id": "rome", "capacity": 1}]
    return {
        "succeeded": solved(create(claim=CLAIM)),
        "owned": solved(create(owner=OWNER)),
        "failed": solved(create(build_problem(parse(Instance, crowded)))),
        "cancelled": store.cancel(create()).job.id,
        "running": interrupted(create()),
        "handed back": store.advance(
            interrupted(create()), "attempt", lambda record: record.handed_back("attempt")
        ).job.id,
        "spread": half_spread(create(workers=2)),
        "queued": create(),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, embedded_server(Path(folder)) as url, connect(url) as redis:
        jobs = _make_jobs(JobStore(redis))
        FILE.write_text(json.dumps({"jobs": jobs, "commands": list(_commands(redis))}, indent=1) + "\n")
