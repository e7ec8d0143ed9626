"""`cacheplace forecast`, `plan` and `replay`, on traces that are small enough to work out by hand."""

import csv
import json
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import cacheplace
from cacheplace.client import Client

DAY = 86_400
MONDAY = 1_740_960_000  # 2025-03-03
NETWORK = ["--sites", "sites.csv", "--access-cost", "latency.csv"]


def write_trace(rows):
    with Path("trace.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("time", "site", "object", "size"), *rows])


def alternating(days):
    """Lima asks for a and b in turn, ten times a day each, so a cache of one object never hits under LRU."""
    return [(MONDAY + n * DAY // 20, "lima", "ab"[n % 2], 1000) for n in range(20 * days)]


def cells(out):
    return [line.split() for line in out.splitlines()]


def saved_plan():
    return json.loads(Path("plan.json").read_text())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Two caches of one object each, 10 apart and 100 from the origin, and four days of requests."""
    monkeypatch.chdir(tmp_path)
    Path("sites.csv").write_text("site,capacity,origin_cost\nlima,1 kB,100\nquito,1 kB,100\n")
    Path("latency.csv").write_text("site,lima,quito\nlima,0,10\nquito,10,0\n")
    write_trace(alternating(4))


def test_replay_tables_each_policy_and_ends_with_the_verdict(run):
    flags = ["--skip", 2, "--reactive-share", 0, "--report", "replay.html"]
    status, out, err = run("replay", "trace.csv", *NETWORK, *flags)
    assert status == 0
    assert out.startswith("Counted 40 requests in 2 windows of 1d from 2025-03-05 00:00 UTC, after 2 windows")
    assert ["lru", "100.0", "0.0%", "100.0%", "40", "k", "0"] in cells(out)
    # One object is local, and the other is 10 away.
    assert ["plan", "5", "-95.0%", "50.0%", "0.0%", "0"] in [row[:6] for row in cells(out)]
    assert out.splitlines()[-1].startswith("Planning pays on this traffic")
    assert err.index("Reading") < err.index("Playing lru") < err.index("Playing plan")
    assert out.splitlines()[-1] in Path("replay.html").read_text()


def test_replay_solves_on_a_service(run, service):
    write_trace(alternating(1))
    _, out, _ = run("replay", "trace.csv", *NETWORK, "--policy", "hindsight", "--url", service.url)
    assert ["hindsight", "5", "50.0%", "0.0%", "0", "2", "k"] in cells(out)


def test_replay_holds_a_given_plan_and_prints_json_alone(run):
    Path("held.csv").write_text("site,object\nquito,a\n")
    _, out, _ = run("replay", "trace.csv", *NETWORK, "--policy", "fixed", "--plan", "held.csv", "--json")
    [(policy, figures)] = json.loads(out)["policies"].items()
    # Quito serves the 40 requests for a, and Lima keeps b after one miss.
    assert (policy, figures["mean_cost"], figures["fill_bytes"]) == ("fixed", (40 * 10 + 100) / 80, 1000)


@pytest.mark.parametrize("instance", ["tonight.json", "tonight.npz"])
def test_a_plan_and_its_instance_work_with_the_reports(run, instance):
    flags = ["--reactive-share", 0, "-o", "plan.json", "--save-instance", instance]
    status, out, _ = run("plan", "trace.csv", *NETWORK, *flags)
    assert status == 0
    assert out.startswith("Plan for the 1d from 2025-03-07 00:00 UTC: 2 objects in 2 caches.")
    assert ["0%", "(chosen)", "5", "-95.0%"] in [row[:4] for row in cells(out)]
    assert ["LRU", "alone", "100.0", "0"] in cells(out)
    assert "the best one for the forecast" in out
    assert (saved_plan()["format"], saved_plan()["reactive_share"]) == (1, 0)
    summary = json.loads(run("summary", instance, "plan.json", "--json").out)
    assert summary["phi"] == pytest.approx(saved_plan()["phi"])
    assert json.loads(run("changes", instance, "plan.json", "--json").out)["fetched"] == 2000


def test_a_plan_from_a_service_names_its_job(run, service):
    write_trace(alternating(1))
    _, _, err = run(
        "plan", "trace.csv", *NETWORK, "--reactive-share", 0, "-o", "plan.json", "--url", service.url
    )
    job = saved_plan()["job_id"]
    assert f"--job {job}" in err
    assert json.loads(run("changes", "--job", job, "--url", service.url, "--json").out)["fetched"] == 2000


@pytest.mark.parametrize(("instance", "is_remote"), [("tonight.json", False), ("tonight.npz", True)])
def test_a_plans_gap_can_be_verified(run, service, instance, is_remote):
    write_trace(alternating(3))
    command = ["plan", "trace.csv", *NETWORK, "-o", "plan.json", "--proof", "plan.proof"]
    command += ["--url", service.url] * is_remote
    status, _, err = run(*command)
    assert (status, "--proof needs --save-instance" in err) == (2, True)
    run(*command, "--save-instance", instance)
    status, out, _ = run("verify", instance, "plan.json", "plan.proof", "--json")
    assert (status, json.loads(out)["lower_bound"]) == (0, pytest.approx(saved_plan()["phi"]))


def test_the_next_plan_may_replace_the_current_one(run):
    Path("plan.json").write_text('{"lima": ["retired"]}')
    flags = [
        "--current",
        "plan.json",
        "-o",
        "plan.json",
        "--save-instance",
        "tonight.json",
        "--reactive-share",
        0,
    ]
    for current in ({"retired"}, {"a", "b"}):
        assert run("plan", "trace.csv", *NETWORK, *flags).status == 0
        assert set().union(*json.loads(Path("tonight.json").read_text())["current"].values()) == current


def test_rules_may_name_objects_that_only_the_trace_has(run):
    Path("pinned.csv").write_text("site,object\nquito,a\n")
    Path("objects.csv").write_text("object,size,min_copies\nb,,1\nunrequested,5 kB,\n")
    _, out, _ = run(
        "plan", "trace.csv", *NETWORK, "--pinned", "pinned.csv", "--objects", "objects.csv", "--json"
    )
    assert json.loads(out)["placement"] == {"lima": ["b"], "quito": ["a"]}


def test_tables_without_demand_make_a_network_but_no_import(run):
    Path("held.csv").write_text("site,object\nquito,a\n")
    notes = []
    network = cacheplace.read_tables(
        sites="sites.csv", access_cost="latency.csv", current="held.csv", on_note=notes.append
    )
    assert (network.demand, network.objects, network.current, notes) == ({}, None, {"quito": ["a"]}, [])
    assert run("import", *NETWORK).status == 2


def test_plan_says_when_planning_does_not_pay(run):
    write_trace((MONDAY + n * DAY // 20, "lima", f"story {n // 5}", 1000) for n in range(80))
    _, out, _ = run("plan", "trace.csv", *NETWORK, "-o", "plan.json")
    assert "planning does not pay on this traffic" in out
    assert saved_plan()["reactive_share"] == 1


def test_plan_says_that_one_window_tests_nothing(run):
    write_trace(alternating(1))
    status, out, _ = run("plan", "trace.csv", *NETWORK, "-o", "plan.json")
    assert (status, saved_plan()["backtest"]) == (0, None)
    assert "nothing was tested" in out


def test_a_column_of_the_trace_is_named_beside_those_of_other_tables(run):
    Path("trace.csv").write_text(Path("trace.csv").read_text().replace("object", "thing"))
    Path("sites.csv").write_text(Path("sites.csv").read_text().replace("capacity", "room"))
    columns = ["--column", "trace.object=thing", "--column", "sites.capacity=room"]
    _, out, _ = run("replay", "trace.csv", *NETWORK, *columns, "--policy", "lru", "--json")
    assert json.loads(out)["policies"]["lru"]["requests"] == 80


def test_a_forecast_is_read_back_with_the_same_ids_and_holds_no_formula(run):
    names = ["=cmd()", "'=cmd()", "-1", "@a", "007", 'a,"b";c', "é"]
    write_trace((MONDAY + n * DAY // 70, "lima", names[n % 7], 1.125) for n in range(210))
    Path("trace.csv").write_text(Path("trace.csv").read_text().replace("1.125", "1.1250"))
    status, out, _ = run("forecast", "trace.csv", "-o", "demand.csv", "--sizes", "sizes.csv")
    assert status == 0
    assert out.startswith("Forecast for the 1d from 2025-03-06 00:00 UTC, from 3 windows of history.")
    assert "to go to new objects" in out
    for table in ("demand.csv", "sizes.csv"):
        rows = csv.reader(Path(table).read_text().splitlines())
        assert not [cell for row in rows for cell in row if cell[0] in "=+-@"]
    instance = json.loads(run("import", *NETWORK, "--demand", "demand.csv", "--objects", "sizes.csv").out)
    assert instance["demand"] == {"lima": pytest.approx(dict.fromkeys(names, 10), rel=0.1)}
    assert {item["id"]: item["size"] for item in instance["objects"]} == dict.fromkeys(names, 1.125)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("replay --skip 4", "--skip is 4, but the trace spans only 4 windows of 1d"),
        ("replay --window soon", '--window is "soon", but must be a duration'),
        ("replay --policy lfu", '--policy is "lfu", but must be one of lru,'),
        ("replay --policy fixed", "--policy fixed needs a plan to hold: give --plan"),
        ("replay --policy lru --plan full.json", '--plan is only for the policy "fixed"'),
        ("replay --plan full.json", '--plan: placement["lima"] holds 2,000 by the trace\'s sizes'),
        ("replay --plan full.json --report full.json", "full.json is the input"),
        ("replay --plan later.json", "later.json: format is 2, but this release reads 1"),
        ("plan --current later.json", "later.json: format is 2, but this release reads 1"),
        ("plan --reactive-share 10", "--reactive-share is 10.0, but must be from 0 to 1"),
        ("plan --since soon", '--since is "soon", which is not a time'),
        ("plan -o trace.csv", "trace.csv is the input"),
        ("plan -o sites.csv", "sites.csv is the input"),
        ("plan --current full.json --save-instance full.json", "full.json is the input"),
        ("plan -o out.json --save-instance out.json", "out.json is named for two outputs"),
        ("plan -o nowhere/plan.json", "nowhere/plan.json cannot be written"),
        ("forecast -o trace.csv", "trace.csv is the input"),
        (
            "forecast -o out.csv --column demand.site=POP",
            '--column names the table "demand", but takes "trace"',
        ),
    ],
)
def test_bad_flags_are_named_and_nothing_is_written(run, arguments, message):
    Path("full.json").write_text('{"lima": ["a", "b"]}')
    Path("later.json").write_text('{"format": 2, "copies": []}')
    before = {path: path.read_bytes() for path in Path().iterdir()}
    command, *flags = arguments.split()
    status, out, err = run(command, "trace.csv", *([] if command == "forecast" else NETWORK), *flags)
    assert (status, out) == (2, "")
    assert err.splitlines()[-1].startswith(f"error: {message}")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_missing_origin_cost_is_met_with_its_flag(run):
    Path("sites.csv").write_text("site,capacity\nlima,1000\nquito,1000\n")
    assert "give --origin-cost" in run("replay", "trace.csv", *NETWORK).err
    _, out, _ = run("replay", "trace.csv", *NETWORK, "--origin-cost", 70, "--policy", "lru")
    assert ["lru", "70.0"] in [row[:2] for row in cells(out)]


def test_ctrl_c_ends_a_plan_and_leaves_no_job_or_file(start_command, idle_service):
    with Client(idle_service.url) as client:
        before = {job.id for job in client.jobs()}
        command = start_command("plan", "trace.csv", *NETWORK, "-o", "plan.json", "--url", idle_service.url)
        command.until(lambda: {job.id for job in client.jobs()} - before)
        command.process.send_signal(signal.SIGINT)
        assert command.exit_status() == 130
        assert {job.id for job in client.jobs()} <= before
    assert "Traceback" not in command.log
    assert not Path("plan.json").exists()


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "cacheplace_app.cli", "replay", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--reactive-share" in done.stdout
    assert not {"numba", "numpy", "duckdb"} & set(done.stderr.split())


@pytest.mark.parametrize(("flags", "pays"), [([], True), (["--news"], False)])
def test_planning_pays_on_the_example_but_not_on_its_news(run, monkeypatch, flags, pays):
    monkeypatch.setattr(sys, "argv", ["make_trace.py", ".", *flags])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/make_trace.py"), run_name="__main__")
    _, out, _ = run("plan", "requests.csv.gz", *NETWORK, "--until", "2025-03-05", "-o", "plan.json")
    assert ("planning does not pay" not in out) == pays
    assert (saved_plan()["backtest"]["saving"] > 0.3) == pays
