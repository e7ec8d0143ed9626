"""Instances and duals as `.npz` files, through the API, the client and the command."""

import io
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from api_keys import ANA
from twins import ARRAYS, DOCUMENT, header_alone, npz
from typer.testing import CliRunner

from cacheplace import ArrayInstance, InvalidInputError, Options, evaluate
from cacheplace.client import Client
from cacheplace.errors import TooLargeError
from cacheplace.inputs.npz.files import NpzReader
from cacheplace_app.api.offload import tasks
from cacheplace_app.cli import cli

NPZ = {"Content-Type": "application/x-npz"}


def test_the_client_solves_arrays_and_reads_their_duals(keyed):
    instance = ArrayInstance(**ARRAYS)
    with Client(keyed.url, api_key=ANA) as client:
        job = client.submit(instance, Options(method="auction", max_iterations=3))
        result = client.wait(job.id)
        arrays, named = client.dual_arrays(job.id), client.duals(job.id)
        assert client.evaluate(instance, result.placement) == evaluate(DOCUMENT, result.placement)
    assert result.method == "auction"
    assert result.phi == pytest.approx(evaluate(DOCUMENT, result.placement).phi)
    assert arrays["demand_client"].tolist() == [0, 1, 1, 0, 2]
    assert arrays["demand_object"].tolist() == [0, 0, 1, 2, 2]
    assert arrays["fees"][2] == named.fees["jp"]["b"]
    answer = keyed.http.get(f"/jobs/{job.id}/duals?format=npz")
    assert answer.headers["content-type"] == NPZ["Content-Type"]
    assert np.load(io.BytesIO(answer.content))["fees"].tolist() == arrays["fees"].tolist()


@pytest.mark.parametrize("remote", [False, True])
def test_the_commands_read_a_npz_file(keyed, tmp_path, remote):
    def run(*words):
        outcome = CliRunner().invoke(cli, [*map(str, words), "--json"], env=variables)
        assert outcome.exit_code == 0, outcome.output
        return json.loads(outcome.stdout)

    variables = {"CACHEPLACE_URL": keyed.url, "CACHEPLACE_API_KEY": ANA} if remote else {}
    instance, plan, duals = tmp_path / "a.npz", tmp_path / "plan.json", tmp_path / "duals.npz"
    instance.write_bytes(npz(ARRAYS))
    result = run("solve", instance, "-o", plan, "--duals", duals)
    assert run("evaluate", instance, plan)["phi"] == pytest.approx(result["phi"])
    assert run("changes", instance, plan, "--current", plan)["rows"] == []
    with np.load(duals) as arrays:
        assert len(arrays["fees"]) == 5


@pytest.mark.skipif(not shutil.which("zip"), reason="the example needs zip")
def test_the_examples_of_the_manual_work(keyed, tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs/guides/large-instances.md").read_text(encoding="utf-8")
    code = dict(re.findall(r"^```(\w+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
    monkeypatch.chdir(tmp_path)
    exec(code["python"], {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print.*  # (.*)", page, re.MULTILINE)
    address = f"--noproxy 127.0.0.1 -H 'Authorization: Bearer {ANA}' {keyed.url}"
    job = json.loads(
        subprocess.check_output(["sh", "-ec", code["sh"].replace("http://127.0.0.1:8000", address)])
    )
    assert keyed.http.get(f"/jobs/{job['id']}?wait=30").json()["result"]["phi"] == (2 + 1) * 100


def test_arrays_are_stored_as_the_same_request_in_json_is():
    options = {"seed": 7, "start": {"ams": ["b"]}}
    stored = tasks.read_npz_request(npz(ARRAYS, {"options.json": json.dumps(options)}), b"{}")
    assert list(stored) == tasks.read_request(json.dumps({"instance": DOCUMENT, **options}).encode(), b"{}")


@pytest.mark.parametrize(
    ("change", "members", "status", "detail"),
    [
        ({}, {"options.json": '{"time_limit": 11}'}, 422, "CACHEPLACE_MAX_TIME_LIMIT"),
        ({}, {"options.json": '{"sead": 1}'}, 422, "sead is not a known field"),
        ({}, {"options.json": "{"}, 422, "options.json: the document is not valid JSON"),
        ({}, {"options.json": " " * 200_001}, 413, "CACHEPLACE_MAX_BODY_BYTES"),
        ({}, {"placement.json": "{}"}, 422, "does not go with this route"),
        ({"cache_ids": ["amsterdam", "b"]}, {}, 422, "CACHEPLACE_MAX_ID_LENGTH"),
        ({"size": None}, {"size.npy": header_alone((10**12,))}, 422, "size claims the shape"),
    ],
)
def test_a_bad_upload_makes_no_job(strict, change, members, status, detail):
    answer = strict.http.post("/solve", content=npz(ARRAYS | change, members), headers=NPZ)
    assert answer.status_code == status
    assert detail in answer.json()["detail"]
    assert strict.http.get("/jobs").json()["jobs"] == []


def test_an_archive_without_its_content_type_is_told_so(strict):
    assert (
        "Content-Type: application/x-npz" in strict.http.post("/solve", content=npz(ARRAYS)).json()["detail"]
    )


@pytest.mark.parametrize(
    "limit", [{"max_caches": 1}, {"max_objects": 3}, {"max_demand_pairs": 5}, {"max_npz_bytes": 2000}]
)
def test_limits_are_checked_before_anything_is_unpacked(monkeypatch, limit):
    monkeypatch.delattr(NpzReader, "arrays")
    with pytest.raises(TooLargeError, match=next(iter(limit)).upper()):
        list(tasks.read_npz_request(npz(ARRAYS), json.dumps(limit).encode()))


def test_a_directory_of_countless_members_is_not_read():
    with pytest.raises(InvalidInputError, match="has over 50,000 members"):
        list(tasks.read_npz_request(b"PK\x01\x02" * 50_001, b"{}"))
