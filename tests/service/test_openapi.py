"""The OpenAPI document is current, whole, and true."""

import json
import re
from pathlib import Path

import pytest
from job_requests import outcome, submit

from cacheplace.jobs import Job, JobPage
from cacheplace.schema import Duals
from cacheplace_app.api import examples
from cacheplace_app.api.openapi import describe

COMMITTED = Path(__file__).parents[2] / "openapi" / "openapi.json"


def test_the_committed_document_is_the_one_that_is_served(idle_service):
    served = idle_service.http.get("/openapi.json").json()
    assert json.loads(COMMITTED.read_text(encoding="utf-8")) == served, (
        "stale: run `python -m cacheplace_app.api.openapi`"
    )


def test_every_schema_is_both_defined_and_used():
    used = set(re.findall(r"#/components/schemas/([\w-]+)", json.dumps(describe())))
    assert used == set(describe()["components"]["schemas"])


def test_every_answer_has_an_example_and_every_error_is_a_problem():
    for path in describe()["paths"].values():
        for operation in path.values():
            for status, response in operation["responses"].items():
                if status != "204":
                    answers = [
                        ["application/json"],
                        ["application/json", "text/csv"],
                        ["application/json", "application/x-npz"],
                        ["text/plain"],
                        ["application/octet-stream"],
                    ]
                    assert [*response["content"]] in (
                        answers if status < "400" else [["application/problem+json"]]
                    )
                    # JSON cannot show an archive or a proof.
                    texts = response["content"].keys() - {"application/x-npz", "application/octet-stream"}
                    assert all(response["content"][kind]["example"] for kind in texts)


@pytest.mark.parametrize(
    ("route", "model"),
    [("solve", Job), ("get_job", Job), ("cancel_job", Job), ("list_jobs", JobPage), ("get_duals", Duals)],
)
def test_an_example_answer_has_exactly_the_fields_of_a_real_one(route, model):
    example = examples.ANSWERS[route]
    assert model.model_validate(example).model_dump(mode="json") == example


def test_the_example_requests_are_solved_as_the_example_answer_says(service):
    jobs = {
        name: outcome(service, submit(service, entry["value"])) for name, entry in examples.REQUESTS.items()
    }
    assert {job["status"] for job in jobs.values()} == {"succeeded"}
    for field in ("placement", "phi"):
        assert jobs["mappings"]["result"][field] == examples.ANSWERS["get_job"]["result"][field]
