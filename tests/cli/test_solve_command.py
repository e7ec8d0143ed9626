"""`cacheplace solve`, in process and on a service."""

import gzip
import io
import json
import os
import stat
import sys

import pytest
from job_requests import SMALL, SMALL_PHI, SMALL_PLACEMENT, endless, refusal

INSTANCE = SMALL["instance"]
BAD_INSTANCES = {
    "shape": INSTANCE | {"access_cost": [[0, 40]]},
    "unknown id": INSTANCE | {"demand": {"[red]\x1b[2J:smile:": {"a": 1}}},
    "negative": INSTANCE | {"demand": {"lima": {"a": -1}}},
    "not finite": INSTANCE | {"origin_cost": float("nan")},
    "no room": INSTANCE | {"origin_cost": None},
    "unknown field": INSTANCE | {"origin": 100},
    "not a mapping": [INSTANCE],
}


def test_json_prints_the_result_alone_and_progress_goes_to_standard_error(run, saved, where):
    status, out, err = run("solve", saved(INSTANCE), "--json", *where)
    result = json.loads(out)
    assert (status, result["phi"], result["placement"]) == (0, SMALL_PHI, SMALL_PLACEMENT)
    assert " of 30 s  gap " in err


def test_the_result_and_its_duals_are_written_to_files(run, saved, where, tmp_path):
    plan, duals = tmp_path / "plan.json", tmp_path / "duals.json"
    status, out, _ = run("solve", saved(INSTANCE), "-o", plan, "--duals", duals, *where)
    assert status == 0
    assert ["Cost", "(Φ)", "600"] in [line.split() for line in out.splitlines()]
    result, fees = json.loads(plan.read_text()), json.loads(duals.read_text())["fees"]
    assert result["placement"] == SMALL_PLACEMENT
    income = sum(n * fees[site][name] for site, row in INSTANCE["demand"].items() for name, n in row.items())
    assert income == pytest.approx(result["certificate"]["social_welfare"] + result["certificate"]["revenue"])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["duals.json", "instance.json", "plan.json"]


def test_options_come_from_flags_before_the_environment(run, saved, where, monkeypatch):
    monkeypatch.setenv("CACHEPLACE_MAX_ITERATIONS", "1")
    monkeypatch.setenv("CACHEPLACE_TARGET_GAP", "1")
    monkeypatch.setenv("CACHEPLACE_THREADS", "1")
    _, out, _ = run("solve", saved(endless()["instance"]), "--json", "--target-gap", 0, *where)
    assert json.loads(out)["stopped_by"] == "max_iterations"


def test_workers_reaches_the_solver_and_is_not_the_variable_of_serve(run, saved, where, monkeypatch):
    monkeypatch.setenv("CACHEPLACE_WORKERS", "0")
    path, flags = saved(endless()["instance"]), ["--json", "--beta", 0.01, "--max-iterations", 1, *where]
    one, three = (json.loads(run("solve", path, *flags, *more).out) for more in ([], ["--workers", 3]))
    assert three["glauber"]["steps"] == 3 * one["glauber"]["steps"]


@pytest.mark.parametrize("instance", BAD_INSTANCES.values(), ids=BAD_INSTANCES)
def test_bad_input_gets_the_message_of_the_api(run, saved, where, service, instance):
    detail = refusal(service.http.post("/solve", content=json.dumps({"instance": instance})), 422)
    status, out, err = run("solve", saved(instance), *where)
    assert (status, out, err.splitlines()[-1]) == (2, "", f"error: {detail}")
    assert "\x1b" not in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--time-limit", "0"], "time_limit is 0.0, but must be above 0"),
        (["--target-gap", "nan"], "target_gap is NaN, but must be a finite number"),
        (["--method", "luck"], 'method is "luck", but must be '),
        (["--workers", "257"], "workers is 257, but must be at most 256"),
        (["--url", ""], "url must look like http://HOST:PORT"),
        (["--url", "127.0.0.1:8000"], "url must look like http://HOST:PORT"),
        (["--url", "127.0.0.1:8000", "--threads", "2"], "--threads does not go with --url"),
    ],
)
def test_a_bad_option_is_refused(run, saved, flags, message):
    status, _, err = run("solve", saved(INSTANCE), *flags)
    assert status == 2
    assert err.startswith(f"error: {message}")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "in.json cannot be read: No such file or directory"),
        (b'{\n"caches": ]', "is not valid JSON: Expecting value (line 2, column 11)"),
        (b'{"demand": {}, "demand": {}}', 'repeats the key "demand"'),
        (gzip.compress(b"{}")[:-5], "in.json is not valid gzip"),
    ],
    ids=["missing", "broken", "repeated key", "cut short"],
)
def test_an_unreadable_file_is_refused(run, tmp_path, content, message):
    if content:
        (tmp_path / "in.json").write_bytes(content)
    status, _, err = run("solve", tmp_path / "in.json")
    assert status == 2
    assert message in err


def test_a_gzipped_instance_is_read_from_standard_input(run, monkeypatch):
    data = gzip.compress(json.dumps(INSTANCE).encode("utf-16"))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert json.loads(run("solve", "-", "--json").out)["phi"] == SMALL_PHI


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-o", "instance.json"], "instance.json is the input"),
        (["-o", "a.json", "--duals", "a.json"], "a.json is named for two outputs"),
        (["--duals", "nowhere/a.json"], "nowhere/a.json cannot be written: No such file or directory"),
        (["-o", "."], ". is a folder"),
        (["-o", "-"], "- is not a file name; --json prints the result on standard output"),
    ],
)
def test_an_output_that_would_lose_data_is_refused_before_solving(run, saved, monkeypatch, flags, message):
    path = saved(INSTANCE)
    monkeypatch.chdir(path.parent)
    assert run("solve", path, *flags) == (2, "", f"error: {message}\n")
    assert [json.loads(file.read_text()) for file in path.parent.iterdir()] == [INSTANCE]


def test_an_old_plan_outlives_a_failed_run_and_is_replaced_through_its_link(run, saved, tmp_path):
    plan, link = tmp_path / "plan.json", tmp_path / "latest.json"
    plan.write_text("yesterday")
    plan.chmod(0o600)
    link.symlink_to(plan)
    assert run("solve", saved(BAD_INSTANCES["shape"]), "-o", link).status == 2
    assert plan.read_text() == "yesterday"
    assert run("solve", saved(INSTANCE), "-o", link).status == 0
    assert json.loads(plan.read_text())["phi"] == SMALL_PHI
    assert stat.S_IMODE(plan.stat().st_mode) == 0o600


def test_a_pipe_is_written_to_and_not_replaced(run, saved, tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        run("solve", saved(INSTANCE), "-o", pipe)
        assert json.load(reader)["phi"] == SMALL_PHI


def test_an_instance_with_no_placement_fails_with_status_1(run, saved, where):
    # Three objects of size 2 take no more than the room of two caches of 3, but do not pack into it.
    instance = INSTANCE | {
        "caches": [{"id": "lima", "capacity": 3}, {"id": "quito", "capacity": 3}],
        "objects": [{"id": name, "size": 2} for name in "abc"],
        "origin_cost": None,
    }
    status, out, err = run("solve", saved(instance), "--time-limit", 0.2, *where)
    assert (status, out) == (1, "")
    assert err.splitlines()[-1].startswith("error: ")


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_ids_reach_the_terminal_as_text(run, saved, flags):
    cache, name = "[red]a[/]:smile:", "\x1b[2J\x9b\u202e\n"
    instance = {"caches": [{"id": cache, "capacity": 1}], "access_cost": [[1]], "demand": {cache: {name: 1}}}
    _, out, _ = run("solve", saved(instance), *flags)
    assert out.replace("\n", "").isprintable()
    assert cache in out
    if flags:
        assert json.loads(out)["placement"] == {cache: [name]}
    else:
        assert r"\x1b[2J\x9b\u202e\n" in out
