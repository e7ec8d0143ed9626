"""Requests that the service's tests share, and short ways to send them."""

import numpy as np

# Worked by hand: each site keeps its favourite. Lima then gets 10 of b from Quito at 40, and Quito gets
# 2 of c from the origin at 100.
SMALL = {
    "instance": {
        "caches": [{"id": "lima", "capacity": 1}, {"id": "quito", "capacity": 1}],
        "access_cost": [[0, 40], [40, 0]],
        "origin_cost": 100,
        "demand": {"lima": {"a": 40, "b": 10}, "quito": {"b": 20, "c": 2}},
    }
}
SMALL_PLACEMENT = {"lima": ["a"], "quito": ["b"]}
SMALL_PHI = 600
# The same, where a has an awkward id, and Lima still holds an object that has left the catalogue.
NIGHT = SMALL["instance"] | {
    "demand": {"lima": {"=1+1/é": 40, "b": 10}, "quito": {"b": 20, "c": 2}},
    "current": {"lima": ["gone"], "quito": ["b"]},
}


def endless(seconds=300):
    """Return a request that runs until its time limit, since it asks for no gap on a hard instance."""
    random = np.random.default_rng(1)
    caches, objects = 60, 200
    instance = {
        "caches": [{"id": f"cache {at}", "capacity": 40} for at in range(caches)],
        "objects": [{"id": f"object {at}", "size": int(random.integers(3, 12))} for at in range(objects)],
        "access_cost": random.integers(10, 100, (caches, caches)).tolist(),
        "origin_cost": 200,
        "demand": random.integers(1, 100, (caches, objects)).tolist(),
    }
    return {"instance": instance, "target_gap": 0, "time_limit": seconds}


def submit(service, request=SMALL, **headers):
    """Submit a request, and return the id of its job."""
    response = service.http.post("/solve", json=request, headers=headers)
    assert response.status_code == 202, response.text
    return response.json()["id"]


def read(service, job_id, **query):
    response = service.http.get(f"/jobs/{job_id}", params=query)
    assert response.status_code == 200, response.text
    return response.json()


def outcome(service, job_id):
    """Return the job once it has ended, or as it stands after a minute."""
    return read(service, job_id, wait=60)


def start_running_job(service, request=None, **headers):
    """Submit a request, and return the id of its job once that has a placement and is still running."""
    job_id = submit(service, request or endless(), **headers)
    service.until(lambda: read(service, job_id)["progress"])
    assert read(service, job_id)["status"] == "running"
    return job_id


def submit_together(service, *requests):
    """Return the ids of new jobs, none of which starts before all are queued. There must be one worker."""
    blocking = start_running_job(service)
    job_ids = [submit(service, request) for request in requests]
    service.http.delete(f"/jobs/{blocking}").raise_for_status()
    return job_ids


def refusal(response, status):
    """Assert that the answer is an RFC 9457 document with this status, and return its detail."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    problem = response.json()
    assert (problem["type"], problem["status"]) == ("about:blank", status)
    assert problem["title"]
    return problem["detail"]


def keys_mentioning(service, job_id):
    """Return the keys in Redis that have this id in their name or their value."""
    redis = service.redis
    readers = {
        b"string": redis.get,
        b"list": lambda key: redis.lrange(key, 0, -1),
        b"zset": lambda key: redis.zrange(key, 0, -1),
        b"set": redis.smembers,
        b"hash": redis.hgetall,
    }
    return [key for key in redis.scan_iter() if job_id in f"{key} {readers.get(redis.type(key), str)(key)}"]
