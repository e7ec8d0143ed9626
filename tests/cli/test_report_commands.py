"""The commands that report on a plan, from files and from a job."""

import csv
import io
import json
import re
import sys
from pathlib import Path

import pytest
from job_requests import NIGHT, SMALL, SMALL_PHI, SMALL_PLACEMENT, outcome, submit

from cacheplace_app.cli.output.reports import ROWS_SHOWN

COMMANDS = [
    "summary",
    "changes",
    "changes --cache quito",
    "routing",
    "routing --client lima --object b",
    "failures",
    "why --object =1+1/é",
    "disk",
]


@pytest.fixture(scope="module")
def job(service):
    return outcome(service, submit(service, {"instance": NIGHT}))


@pytest.fixture(autouse=True)
def files(job, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(night=NIGHT, small=SMALL["instance"], job=job, plan=job["result"], bare=job["result"]["placement"])


def write(**documents):
    for name, document in documents.items():
        Path(name).write_text(json.dumps(document))


def lines(out):
    return [" ".join(line.split()) for line in out.splitlines()]


@pytest.mark.parametrize("form", ["", "--json", "--csv"])
@pytest.mark.parametrize("command", COMMANDS)
def test_files_and_a_job_give_the_same_report(run, service, job, command, form):
    arguments = f"{command} {form}".split()
    from_files = run(*arguments, "night", "plan")
    assert (from_files.status, from_files.err) == (0, "")
    assert from_files.out
    assert run(*arguments, "--url", service.url, "--job", job["id"]) == from_files


@pytest.mark.parametrize("plan", ["plan", "job", "bare"])
def test_a_plan_is_a_result_a_job_or_a_placement(run, plan):
    rows = csv.DictReader(io.StringIO(run("changes", "night", plan, "--csv").out))
    assert [(row["action"], row["object"]) for row in rows] == [("evict", "gone"), ("fetch", "'=1+1/é")]


@pytest.mark.parametrize("cache", ["placement", "result", "phi"])
def test_a_cache_may_be_named_like_a_field_of_a_result(run, cache):
    instance = {"caches": [{"id": cache, "capacity": 1}], "access_cost": [[3]], "demand": {cache: {"a": 2}}}
    write(odd=instance, held={cache: ["a"]})
    assert json.loads(run("summary", "odd", "held", "--json").out)["phi"] == 6


def test_the_summary_reads_as_sentences(run):
    assert lines(run("summary", "night", "plan").out)[:3] == [
        "Φ is 600; a request costs 8.333 on average.",
        "Of 72 requests, 83.3% are served locally, 13.9% by another cache and 2.78% by the origin.",
        "With the current placement, Φ would be 4,600: this plan saves 4,000 (87%).",
    ]


def test_a_long_table_says_that_it_is_cut_and_csv_is_whole(run):
    write(wide=SMALL["instance"] | {"demand": {"lima": {f"o{n}": 1 for n in range(70)}}}, empty={})
    table = lines(run("routing", "wide", "empty").out)
    assert sum(line.startswith("lima") for line in table) == ROWS_SHOWN
    assert table[-1].startswith(f"These are the first {ROWS_SHOWN} of 70 rows")
    assert len(run("routing", "wide", "empty", "--csv").out.splitlines()) == 1 + 70


@pytest.mark.parametrize("flags", [[], ["--csv"]])
def test_ids_reach_a_terminal_whole_and_as_text(run, monkeypatch, flags):
    name = f"[red]{'long/' * 30}\x1b[2J"
    write(odd=SMALL["instance"] | {"demand": {"lima": {name: 1}}}, empty={})
    monkeypatch.setattr(sys.stdout, "isatty", lambda: bool(flags))
    assert name.replace("\x1b", r"\x1b") in run("routing", "odd", "empty", *flags).out


def test_evaluate_fails_for_an_infeasible_placement(run, where):
    write(good=SMALL_PLACEMENT, overfull={"lima": ["a", "b"]})
    status, out, _ = run("evaluate", "small", "good", "--json", *where)
    assert (status, json.loads(out)["phi"]) == (0, SMALL_PHI)
    status, out, err = run("evaluate", "small", "overfull", *where)
    assert (status, lines(out)[0]) == (1, "This placement is not feasible:")
    assert re.match(r'infeasible, with 1 violation; .*"lima"', err)


def test_current_from_a_file_binds_the_solve_and_is_compared_with_it(run, where):
    # Lima may fetch nothing, so it keeps b; Quito then does best to swap c for a.
    caches = [{"id": "lima", "capacity": 1, "fill_budget": 0}, {"id": "quito", "capacity": 1}]
    write(tonight=SMALL["instance"] | {"caches": caches}, held={"lima": ["b"], "quito": ["c"]})
    _, out, _ = run("solve", "tonight", "--current", "held", "-o", "new", *where)
    assert json.loads(Path("new").read_text())["placement"] == {"lima": ["b"], "quito": ["a"]}
    assert "With the current placement, Φ would be 4,800: this plan saves 2,200 (45.8%)." in out
    assert run("evaluate", "tonight", "new", "--current", "held", *where).status == 0
    assert run("evaluate", "tonight", "new", *where).status == 1


def test_a_solve_names_its_job_for_the_other_commands(run, service, monkeypatch):
    monkeypatch.setenv("CACHEPLACE_URL", service.url)
    job_id = re.search(r"--job (\w+)", run("solve", "small").err)[1]
    assert json.loads(run("summary", "--job", job_id, "--json").out)["phi"] == SMALL_PHI
    assert run("summary", "night", "plan").status == 0


@pytest.mark.parametrize("name", ["a", "b"])
def test_a_start_that_cannot_be_beaten_is_the_answer(run, where, name):
    tied = {
        "caches": [{"id": "lima", "capacity": 1}],
        "access_cost": [[0]],
        "demand": {"lima": {"a": 1, "b": 1}},
    }
    write(tied=SMALL["instance"] | tied, start={"lima": [name]})
    result = json.loads(run("solve", "tied", "--start", "start", "--json", *where).out)
    assert result["placement"] == {"lima": [name]}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("summary night", "the command needs an instance and a plan, or --job"),
        ("summary --job 1", "--job needs --url"),
        ("summary night plan --job 1", "--job does not go with files"),
        ("summary night plan --url 127.0.0.1", "--url needs --job"),
        ("summary night plan --json --csv", "--csv does not go with --json"),
        ("summary night missing", "missing cannot be read"),
        ("summary night broken", "broken: the document is not valid JSON"),
        ("summary night queued", "queued: the job has no result"),
        ("summary night figures", "figures: placement is required"),
        ("solve night --current night", 'night: placement["caches"][0] is a mapping, but must be text'),
        ("disk night bare", "prices are needed"),
        ("why night plan --object z", 'object is "z"'),
    ],
)
def test_a_bad_command_is_refused(run, command, message):
    write(queued={"status": "queued", "result": None}, figures={"phi": 1})
    Path("broken").write_text("{")
    status, out, err = run(*command.split())
    assert (status, out) == (2, "")
    assert err.startswith(f"error: {message}")


@pytest.mark.parametrize(("offset", "limit"), [(0, None), (1, None), (0, 3), (1, 9), (0, 0), (7, None)])
def test_the_client_joins_the_pages_of_the_routing(client, job, monkeypatch, offset, limit):
    whole = client.routing(job["id"]).rows
    monkeypatch.setattr("cacheplace.client.client._ROUTES_PER_PAGE", 2)
    assert len(whole) == 4
    assert client.routing(job["id"], offset=offset, limit=limit).rows == whole[offset:][:limit]
