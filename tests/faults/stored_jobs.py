"""A store that holds every kind of key, as a file. Run this module to print one for a new format.

Once a release is out, keep its file for good: it is what later releases must still read.
"""

import json
import tempfile
from pathlib import Path
from unittest.mock import patch

import redis_dumps

from cacheplace.inputs.building import build_problem
from cacheplace.inputs.reading import parse
from cacheplace.model.archive import pack
from cacheplace.optimize.distributed import splitting
from cacheplace.optimize.driver import solve_problem
from cacheplace.schema import Instance, Options
from cacheplace_worker.processes.embedded import embedded_server
from cacheplace_worker.runner.attempt import Attempt
from cacheplace_worker.runner.checkpoints import Checkpointer
from cacheplace_worker.runner.tasks import run_attempt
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
IDEMPOTENCY = Idempotency(key="digest of a key", body="digest of a body")
OWNER = "digest of an API key"


def load(redis):
    """Write the file's keys to a server, and return the ids of its jobs by name."""
    stored = json.loads(FILE.read_text())
    redis_dumps.restore(redis, stored["commands"])
    return stored["jobs"]


def _make_jobs(store):
    problem = build_problem(parse(Instance, INSTANCE))

    def create(problem=problem, idempotency=None, owner=None, workers=1):
        return store.create(
            Record.new(Options(workers=workers), 7 * 86400, idempotency, owner), pack(problem)
        ).job.id

    def solved(job_id):
        run_attempt(Attempt(job_id, "attempt", store, 1))
        return job_id

    def interrupted(job_id):
        attempt = Attempt(job_id, "attempt", store, 1)
        store.start(job_id, attempt.fencing_token)
        with Checkpointer(attempt, problem, Options()) as checkpointer:
            solve_problem(problem, Options(), on_placement=checkpointer.set_placement)
            checkpointer.save_now()
        return job_id

    def half_distributed(job_id):
        with patch.multiple(splitting, MIN_OBJECTS_PER_SHARD=1, MIN_SLOTS_PER_CACHE=0):
            while store.read(job_id).round < 3 or len(store.read(job_id).waiting_pieces) == 2:
                solved(job_id)
        return job_id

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
        "queued": create(),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, embedded_server(Path(folder)) as url, connect(url) as redis:
        jobs = _make_jobs(JobStore(redis))
        print(json.dumps({"jobs": jobs, "commands": redis_dumps.dump(redis)}, indent=1))
