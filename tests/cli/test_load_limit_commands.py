"""Load limits from tables to reports, in this process and on a service."""

import json
from pathlib import Path

import pytest

TABLES = {
    "sites": "site,capacity,max_load\nlima,1,60\nquito,1,\n",
    "access-cost": "from,to,cost\nlima,quito,10\nquito,lima,10\n",
    "demand": "site,object,requests\nlima,a,100\nquito,a,5\n",
    "links": "link,client,cache,max_load\ninto-lima,lima,*,25\n",
}
FLAGS = ["--origin-cost=100", *(f"--{table}={table}.csv" for table in TABLES)]


@pytest.fixture(autouse=True)
def folder_with_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for table, text in TABLES.items():
        Path(f"{table}.csv").write_text(text)


def test_limits_reach_the_plan_its_duals_and_its_reports(run, where):
    assert run("import", *FLAGS, "-o", "instance.json").status == 0
    solved = run("solve", "instance.json", "-o", "plan.json", "--duals", "duals.json", *where)
    assert "More bandwidth is worth most at cache lima" in solved.out
    assert json.loads(Path("plan.json").read_text())["phi"] == pytest.approx(1750)
    assert json.loads(Path("duals.json").read_text())["link_prices"].keys() == {"into-lima"}
    source = (
        [*where, "--job", solved.err.split("--job ")[1].split()[0]]
        if where
        else ["instance.json", "plan.json"]
    )
    assert "The plan uses all of 2 of its 2 load limits." in run("summary", *source).out
    assert "into-lima" in run("disk", *source).out
    shares = [row["share"] for row in json.loads(run("routing", *source, "--json").out)["rows"]]
    assert sorted(shares) == pytest.approx([0.15, 0.25, 0.6, 1])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            "up,lima,qito,5",
            'links.csv, line 2 has the site "qito", which is not in sites.csv (nearest: "quito")',
        ),
        (
            "up,lima,quito,5\nup,quito,lima,6",
            'line 3 gives the link "up" another max_load than a row above does',
        ),
        ("up,lima,quito,", 'line 2 has the link "up", but none of its rows has a max_load'),
        ("up,lima,quito,5 TB", "gives its max_load in bytes, but the capacities in sites.csv have no unit"),
    ],
)
def test_a_bad_table_of_links_is_refused_at_its_line(run, rows, message):
    Path("links.csv").write_text(f"link,client,cache,max_load\n{rows}\n")
    outcome = run("import", *FLAGS)
    assert outcome.status == 2
    assert message in outcome.err
