"""`cacheplace logs`, and the commands and the code of docs/guides/importing-logs.md."""

import csv
import io
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from cacheplace import count_logs, read_tables

ROOT = Path(__file__).parents[2]
NGINX = "examples/logs/NRT/access.log"


@pytest.fixture(autouse=True)
def folder_with_examples(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


def blocks(language):
    page = (ROOT / "docs/guides/importing-logs.md").read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", page, re.DOTALL | re.MULTILINE)


def shell(script):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}"
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("CACHEPLACE_")}
    done = subprocess.run(
        ["sh", "-ec", script], env=inherited | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_the_how_to_leads_from_logs_to_a_fill_plan():
    done = shell("".join(blocks("sh")))
    assert blocks("text")[0] in done.stderr
    assert [Path("changes.csv").read_text()] == blocks("csv")
    assert not re.search(r"192\.0\.2|198\.51\.100|203\.0\.113|token", Path("instance.json").read_text())


def test_the_python_example_prints_what_its_comments_say(capsys):
    [code] = blocks("python")
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"  # (.*)", code)


def test_a_gzipped_pipe_is_counted_onto_standard_output():
    done = shell(f"gzip < {NGINX} | cacheplace logs - --site NRT --sizes sizes.csv")
    rows = ["site,object,requests", "NRT,/app.js,2", "NRT,/video/news.mp4,3", "NRT,/video/trailer.mp4,5"]
    assert done.stdout.splitlines() == rows
    assert 'No line gives a size for "/app.js": the median, 150,000,000 bytes, stands in.' in done.stderr


def write_records(*records):
    names = ("pop", "url", "bytes")
    lines = (json.dumps(dict(zip(names, record, strict=True))) + "\n" for record in records)
    Path("log").write_text("".join(lines))
    return "log", "--key", "site=pop", "--key", "object=url", "--key", "size=bytes"


def read_back(sites):
    with Path("sites.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("site", "capacity"), *((site, 1) for site in sites)])
    Path("costs.json").write_text(json.dumps({site: dict.fromkeys(sites, 0) for site in sites}))
    return read_tables(
        demand="demand.csv",
        objects="sizes.csv",
        sites="sites.csv",
        access_cost="costs.json",
        origin_cost=9,
        on_note=lambda note: None,
    )


def test_awkward_ids_are_harmless_and_survive_the_table_importer(run):
    objects = ["=cmd()", "-", "'a", "007", "NA", '/a,"b";c', "/a\nb\x1b[2J\0", " /a ", "/é", "#"]
    sites = ["NO", "007", "@x", "zürich, 1", "a\x1b\u202e"]
    log = write_records(*((site, name, 5) for site in sites for name in objects))
    assert run(*log, "-o", "demand.csv", "--sizes", "sizes.csv")[0] == 0

    counts = count_logs(["log"], keys={"site": "pop", "object": "url", "size": "bytes"})
    assert [*counts.demand] == ["%40x", "007", "NO", "a%1B%E2%80%AE", "zürich, 1"]
    assert [*counts.sizes] == [
        *("%20/a%20", "%27a", "%2D", "%3Dcmd()", "/%C3%A9", "/a%0Ab%1B[2J%00", '/a,"b";c', "007", "NA")
    ]
    instance = read_back(counts.demand)
    assert instance.demand == counts.demand
    assert {item.id: item.size for item in instance.objects} == counts.sizes


def test_a_weight_is_never_taken_for_thousands(run):
    log = write_records(("A", "/a", 8), ("A", "/a", 1))
    assert run(*log, "--by-bytes", "-o", "demand.csv", "--sizes", "sizes.csv")[0] == 0
    assert read_back(["A"]).demand == {"A": {"/a": 1.125}}


def test_a_format_and_a_condition_reach_the_command_and_its_report(run):
    Path("log").write_text("/a 200 500 SHOP\n/b 200 600 test\n")
    status, out, err = run("log", "--log-format", "$uri $status $bytes_sent $pop", "--drop", "pop=TEST")
    assert (status, out) == (0, "site,object,requests\nSHOP,/a,1\n")
    assert "site=pop, object=uri, status=status, size=bytes_sent. Not found: host, method, time." in err


def test_sizes_that_are_all_empty_are_rejected(run):
    status, _, err = run(*write_records(("A", "/a", 0), ("A", "/b", 0)), "--sizes", "sizes.csv")
    assert status == 2
    assert "only empty ones; name their field with --key size=KEY" in err


def test_logs_with_and_without_hosts_get_a_warning(run):
    assert "--ignore-host" in run(NGINX, "examples/logs/FRA/cloudfront.log", "--site", "A")[2]
    assert "--ignore-host" not in run(NGINX, "--site", "A")[2]


def test_a_pattern_with_no_group_gives_its_whole_match(run):
    _, out, _ = run(NGINX, "--site-pattern", "[A-Z]{3}")
    assert {row["site"] for row in csv.DictReader(io.StringIO(out))} == {"NRT"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([NGINX, "--site", "a", "--site-pattern", "b"], "--site-pattern does not go with --site"),
        ([NGINX, "--site-pattern", "("], "--site-pattern is not a regular expression"),
        ([NGINX, "--site-pattern", "(AMS)"], "access.log has no site that --site-pattern matches"),
        ([NGINX, "--key", "url"], "--key takes FIELD=KEY"),
        ([NGINX, "--key", "site=a", "--key", "site=b"], '--key gives two keys for "site"'),
        ([NGINX, "--sizes", "-"], "- is not a file name"),
        (["log", "--sizes", "log"], "log is the input"),
        (["log", "--key", "size=-", "--site", "a", "--sizes", "sizes.csv"], "--sizes needs the sizes"),
        (["empty"], "the logs hold no demand"),
    ],
)
def test_a_refusal_leaves_the_old_table(run, arguments, message):
    write_records(("A", "/a", 1))
    Path("empty").touch()
    Path("demand.csv").write_text("old")
    status, out, err = run(*arguments, "-o", "demand.csv")
    assert (status, out, Path("demand.csv").read_text()) == (2, "", "old")
    assert message in err
