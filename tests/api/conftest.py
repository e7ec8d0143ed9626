"""Services with API keys and with small limits, for the tests of the API."""

import pytest
from api_keys import ANA, BEN, bearer

from tests.conftest import services


@pytest.fixture(scope="session")
def keyed(tmp_path_factory):
    """A service with a worker, two keys and a JSON log. Its `http` sends Ana's key."""
    with services(tmp_path_factory.mktemp("keyed")) as start:
        service = start(
            CACHEPLACE_API_KEYS=f"{ANA}, {BEN}",
            CACHEPLACE_LOG_FORMAT="json",
            CACHEPLACE_MAX_WAIT="60",
            CACHEPLACE_THREADS="1",
        )
        service.http.headers.update(bearer(ANA))
        yield service


@pytest.fixture(scope="session")
def _strict(tmp_path_factory):
    settings = {
        "MAX_BODY_BYTES": 200_000,
        "MAX_GUNZIPPED_BYTES": 300_000,
        "MAX_BYTES_IN_FLIGHT": 100_000,
        "MAX_NESTING": 4,
        "MAX_ID_LENGTH": 8,
        "MAX_CACHES": 4,
        "MAX_CLIENTS": 5,
        "MAX_OBJECTS": 6,
        "MAX_DEMAND_PAIRS": 7,
        "MAX_ACCESS_CELLS": 16,
        "MAX_PLACEMENT_CELLS": 20,
        "MAX_TIME_LIMIT": 10,
        "MAX_WAIT": 20,
        "MAX_QUEUED_JOBS": 2,
        "STORE_TIMEOUT_SECONDS": 1,
        "ALLOWED_HOSTS": "plans.example, Other.example",
    }
    with services(tmp_path_factory.mktemp("strict")) as start:
        yield start(workers=0, **{f"CACHEPLACE_{name}": str(value) for name, value in settings.items()})


@pytest.fixture
def strict(_strict):
    """A service with tiny limits, and with no keys, no worker and no jobs."""
    yield _strict
    for job in _strict.http.get("/jobs").json()["jobs"]:
        _strict.http.delete(f"/jobs/{job['id']}")
