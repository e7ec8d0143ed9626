"""A store that holds every kind of key, as a file. Run this module to print one for a new format.

Once a release is out, keep its file for good: it is what later releases must still read.
"""

import json
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import redis_dumps

from cacheplace.inputs.building import build_problem
from cacheplace.inputs.reading import parse
from cacheplace.model import partition
from cacheplace.model.archive import pack
from cacheplace.optimize.driver import solve_problem
from cacheplace.schema import Instance, Options
from cacheplace_worker.processes.embedded import embedded_server
from cacheplace_worker.runner import leader
from cacheplace_worker.runner.attempt import Attempt
from cacheplace_worker.runner.checkpoints import JobCheckpointer
from cacheplace_worker.runner.tasks import run_attempt
from cacheplace_worker.settings import WorkerSettings
from cacheplace_worker.store.connection import connect
from cacheplace_worker.store.job_store import JobStore
from cacheplace_worker.store.records import Idempotency, Record

FILES = [Path(__file__).with_name(f"stored_jobs_{number}.json") for number in (1, 2, 3)]
# Each site keeps its favourite, and gets 3 requests for the other's at 10.
INSTANCE = {
    "caches": [{"id": "oslo", "capacity": 1}, {"id": "rome", "capacity": 1}],
    "access_cost": [[0, 10], [10, 0]],
    "demand": {"oslo": {"ski": 9, "sun": 3}, "rome": {"ski": 3, "sun": 9}},
}
# The same plan is best within these limits, of which it uses the caches' to the full.
LIMITED = INSTANCE | {
    "caches": [cache | {"max_load": 12} for cache in INSTANCE["caches"]],
    "links": [{"id": "alps", "max_load": 7, "routes": {"oslo": ["rome"], "rome": ["oslo"]}}],
}
PLACEMENT = {"oslo": ["ski"], "rome": ["sun"]}
PHI = 60
IDEMPOTENCY = Idempotency(key="digest of a key", body="digest of a body")
OWNER = "digest of an API key"


def load(redis, file=FILES[0]):
    """Write the file's keys to a server, and return the ids of its jobs by name."""
    stored = json.loads(file.read_text())
    redis_dumps.restore(redis, stored["commands"])
    return stored["jobs"]


def _make_jobs(store):
    problem = build_problem(parse(Instance, INSTANCE))

    def create(problem=problem, idempotency=None, owner=None, **options):
        return store.create(
            Record.new(Options(time_limit=30, **options), 7 * 86400, idempotency, owner), pack(problem)
        ).job.id

    def solved(job_id):
        run_attempt(Attempt(job_id, "attempt", store, WorkerSettings(threads=1)))
        return job_id

    def interrupted(job_id):
        attempt = Attempt(job_id, "attempt", store, WorkerSettings(threads=1))
        store.start(job_id, attempt.fencing_token)
        with JobCheckpointer(attempt, problem, Options()) as checkpointer:
            solve_problem(problem, Options(), on_placement=checkpointer.set_placement)
            checkpointer.save_now()
        return job_id

    def half_distributed(job_id):
        """Have the job give way to the queued ones after its first phase."""
        with (
            patch.multiple(partition, MIN_OBJECTS_PER_SHARD=1, MIN_SLOTS_PER_CACHE=0),
            patch.object(leader, "MIN_STAY_FACTOR", 0),
        ):
            return solved(job_id)

    def lost_at_the_end(job_id):
        """Have the second attempt die once its shards have stored all that the result needs."""
        half_distributed(job_id)
        with patch.object(leader, "finalize_shards", side_effect=SystemExit), suppress(SystemExit):
            half_distributed(job_id)
        return job_id

    def one_chain_done(job_id):
        return solved(solved(job_id))

    limited = build_problem(parse(Instance, LIMITED))
    crowded = INSTANCE | {"objects": [{"id": "ski", "size": 2}, {"id": "sun", "size": 2}]}
    crowded["caches"] = [{"id": "oslo", "capacity": 3}, {"id": "rome", "capacity": 1}]
    return {
        "succeeded": solved(create(idempotency=IDEMPOTENCY)),
        "owned": solved(create(owner=OWNER)),
        "failed": solved(create(build_problem(parse(Instance, crowded)))),
        "cancelled": store.cancel(create()).job.id,
        "running": interrupted(create()),
        "handed back": store.update(
            interrupted(create()), "attempt", lambda record: record.requeue("attempt")
        ).job.id,
        "spread": half_distributed(create(workers=2)),
        "chains": one_chain_done(create(workers=2, method="glauber")),
        "queued": create(),
        "proved": solved(create(limited, proof=True)),
        "proving": lost_at_the_end(create(limited, workers=2, proof=True)),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, embedded_server(Path(folder)) as url, connect(url) as redis:
        jobs = _make_jobs(JobStore(redis))
        print(json.dumps({"jobs": jobs, "commands": redis_dumps.dump(redis)}, indent=1))
