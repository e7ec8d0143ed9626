"""`cacheplace import`, the same flags on other commands, and the examples of their page."""

import json
import re
import shlex
from pathlib import Path

import pytest
from table_files import INSTANCE, TABLES, delimited
from typer.testing import CliRunner

from cacheplace import Instance, InvalidInputError
from cacheplace_app.cli import cli

ROOT = Path(__file__).parents[2]
FLAGS = " ".join(f"--{table.replace('_', '-')} {table}.csv" for table in TABLES)


def invoke(line):
    result = CliRunner().invoke(cli, shlex.split(line), env={"CACHEPLACE_URL": None}, catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result


@pytest.fixture(autouse=True)
def folder_with_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for table, rows in TABLES.items():
        Path(f"{table}.csv").write_text(delimited(rows), encoding="utf-8")


def test_a_saved_plan_takes_the_spelling_of_the_tables():
    Path("demand.csv").write_text("site,object,requests\nNO,é,1\n", encoding="utf-8")
    Path("plan.json").write_text(json.dumps({"zu\u0308rich": ["e\u0301"]}))
    result = invoke(
        "import --demand demand.csv --sites sites.csv --access-cost access_cost.csv --current plan.json"
    )
    assert json.loads(result.stdout)["current"] == {"zürich": ["é"]}


def test_the_instance_is_printed_and_the_notes_go_to_standard_error():
    Path("demand.csv").write_text("Wo;object;requests\nNO;NA;1.234\n")
    result = invoke(f"import {FLAGS} --column demand.site=Wo --decimal . --decimal demand=, --origin-cost 7")
    changes = {"demand": {"NO": {"NA": 1234}}, "origin_cost": 7}
    assert Instance.model_validate_json(result.stdout) == INSTANCE.model_copy(update=changes)
    assert (
        'note: current.csv has objects that are not in objects.csv, and so will be evicted: "gone"'
        in result.stderr
    )


def test_current_may_be_a_plan_with_tables_and_a_table_with_an_instance():
    Path("plan.json").write_text(json.dumps({"placement": {"NO": ["007"], "zürich": ["NA"]}}))
    invoke(f"import {FLAGS.replace('current.csv', 'plan.json')} -o instance.json")
    assert json.loads(Path("instance.json").read_text())["current"] == {"NO": ["007"], "zürich": ["NA"]}
    changes = json.loads(invoke("changes instance.json plan.json --current current.csv --json").stdout)
    assert (changes["fetches"], changes["evictions"]) == (2, 2)


def test_solve_takes_tables():
    result = invoke(f"solve {FLAGS} --max-iterations 2 -o plan.json")
    # NO holds 007 and may not hold NA, which is cheaper from the origin than from zürich.
    assert json.loads(Path("plan.json").read_text())["phi"] == 1000 * 80.5 + 2.5 * 0.25
    assert "With the current placement" in result.stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"import {FLAGS} -o sites.csv", "sites.csv is the input"),
        (f"solve {FLAGS} -o current.csv", "current.csv is the input"),
        (f"import {FLAGS} --column POP", "must be like demand.site=POP"),
        (f"import {FLAGS} --decimal . --decimal ,", '--decimal is both "." and ","'),
        (f"import {FLAGS} --origin-cost -1", "origin_cost is -1.0, but must be at least 0"),
        (f"import {FLAGS} --sites absent.csv", "absent.csv cannot be read"),
        ("solve --demand demand.csv", "--access-cost and --sites"),
        ("solve instance.json --pinned pinned.csv", "--pinned is for tables"),
    ],
)
def test_flags_that_cannot_work_are_refused(line, message):
    with pytest.raises(InvalidInputError, match=re.escape(message)):
        invoke(line)


def test_the_examples_of_the_page_work(monkeypatch, capsys):
    page = (ROOT / "docs/guides/importing-tables.md").read_text(encoding="utf-8")
    blocks = dict(re.findall(r"^```(\w+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
    monkeypatch.chdir(ROOT)
    exec(blocks["python"], {})
    assert capsys.readouterr().out.split() == re.findall(r"  # (.*)", blocks["python"])

    change_folder, command = blocks["sh"].replace("\\\n", "").splitlines()
    monkeypatch.chdir(change_folder.removeprefix("cd "))
    assert json.loads(invoke(command.removeprefix("cacheplace ")).stdout)["current"]["zürich"] == ["007"]
