"""The examples, and the code that the README and the docs show."""

import csv
import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import cacheplace
from cacheplace_app.api.settings import ServiceSettings
from cacheplace_app.cli import cli

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
MAINTAINER_PAGES = [
    ROOT / "CONTRIBUTING.md",
    ROOT / "docs/concepts/glossary.md",
    *sorted(ROOT.glob("docs/development/*.md")),
]
THREE_CITIES = json.loads((ROOT / "examples/three_cities.json").read_text())


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page(name), re.DOTALL | re.MULTILINE)


def block(name, language, containing=""):
    """Return the one block of code on a page that is in this language and contains this text."""
    [code] = [code for code in blocks(name, language) if containing in code]
    return code


def prose(name):
    return re.sub(r"^```.*?^```", "", page(name), flags=re.DOTALL | re.MULTILINE)


def anchors(name):
    """Return the anchors that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(name), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def links(source):
    """Yield the file and the anchor of each of a page's links within the repository."""
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(source)):
        yield (source.parent / path).resolve() if path else source, anchor


def quoted(name):
    return re.findall(r"`([^`]+)`", prose(name))


def shell(script):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "no_proxy": "127.0.0.1"}
    return subprocess.check_output(["sh", "-ec", script], env=environment, text=True)


@pytest.fixture(autouse=True)
def folder_with_examples(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


def test_the_large_example_is_what_its_script_makes():
    made = runpy.run_path("examples/make_video_cdn.py")["instance"]()
    assert json.loads(page("examples/video_cdn.json")) == made


@pytest.mark.slow
def test_the_demo_prints_a_proved_plan():
    out = subprocess.check_output([sys.executable, "examples/demo.py"], text=True)
    assert float(re.search(r"No plan is more than ([\d.]+)% cheaper", out)[1]) < 10
    assert "The service has stopped" in out


@pytest.mark.parametrize("name", ["README.md", "docs/reference/python.md"])
def test_python_examples_print_what_their_comments_say(name, service, capsys):
    code = block(name, "python")
    exec(code.replace("http://127.0.0.1:8000", service.url), {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print.*  # (.*)", code, re.MULTILINE)


@pytest.mark.slow
def test_the_planning_guide_runs_and_the_readme_quotes_its_verdict(capsys):
    name = "docs/guides/planning-from-logs.md"
    out = shell("".join(re.findall(r"^```sh\n(.*?)^```", page(name), re.DOTALL | re.MULTILINE)))
    quoted = block("README.md", "text", "Planning pays")
    assert " ".join(quoted.split("\n\n")[-1].split()).partition(" a request costs")[0] in out
    assert next(line for line in quoted.splitlines() if line.startswith("lru ")) in out
    code = block(name, "python")
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print.*  # (.*)", code, re.MULTILINE)


def test_the_curl_example_gets_the_plan_of_the_model_page(service):
    job = json.loads(shell(block("README.md", "sh", "curl").replace("http://127.0.0.1:8000", service.url)))
    assert json.loads(block("docs/concepts/model.md", "json")) == THREE_CITIES
    assert job["result"]["phi"] == 30 * 10 + 60 * 10 + 20 * 100


def test_the_certificate_page_recomputes_the_bound(capsys):
    assert "Verified." in shell("".join(blocks("docs/concepts/certificate.md", "sh")))
    exec(block("docs/concepts/certificate.md", "python"), {})
    certificate = json.loads(Path("plan.json").read_text())["certificate"]
    assert float(capsys.readouterr().out) == pytest.approx(certificate["social_welfare"])


def test_the_nightly_run_keeps_its_budgets_and_leaves_tomorrows_current():
    out = shell("".join(blocks("docs/guides/nightly-run.md", "sh")))
    assert "With the current placement" in out
    assert Path("changes.csv").read_text() == block("docs/guides/nightly-run.md", "csv")

    tonight = json.loads(page("examples/nightly/tonight.json"))
    assert json.loads(block("docs/guides/nightly-run.md", "json")) in tonight["caches"]
    size = {item["id"]: item["size"] for item in tonight["objects"]}
    before = json.loads(page("examples/nightly/last_night.json"))
    after = json.loads(Path("current.json").read_text())["placement"]
    changes, routes = (
        [*csv.DictReader(Path(name).read_text().splitlines())] for name in ("changes.csv", "routing.csv")
    )
    for cache in tonight["caches"]:
        old, new = set(before[cache["id"]]), set(after[cache["id"]])
        assert {row["object"] for row in changes if row["cache"] == cache["id"]} == old ^ new
        assert sum(size[name] for name in new - old) <= cache["fill_budget"]
    assert len(routes) == sum(map(len, tonight["demand"].values()))
    assert all(row["object"] in after[row["cache"]] for row in routes if row["source"] != "origin")


@pytest.mark.parametrize(
    "change",
    [
        {"access_cost": [[0, 1, 1], [1, 0, 1]]},
        {"demand": {"oslo": {}}},
        {"caches": [{"id": "london", "capacity": 1}] * 2},
        {"demand": {"paris": {"news.mp4": -40}}},
        {"origin": 100},
        {"clients": [{"id": "tokyo"}], "access_cost": {}, "demand": {"tokyo": {"a": 1}}, "origin_cost": None},
        {"caches": [*THREE_CITIES["caches"][:2], {"id": "tokyo", "capacity": 0}], "origin_cost": None},
    ],
)
def test_the_model_page_quotes_real_errors(change):
    with pytest.raises(cacheplace.InvalidInputError) as raised:
        cacheplace.solve(THREE_CITIES | change)
    assert f"| `{raised.value}` |" in page("docs/concepts/model.md")


def test_every_command_and_flag_is_documented():
    sections = page("docs/reference/cli.md").split("\n## ")
    for name, command in typer.main.get_command(cli).commands.items():
        [section] = [part for part in sections if f"`cacheplace {name}`" in part]
        options = [
            option for each in (command, *getattr(command, "commands", {}).values()) for option in each.params
        ]
        flags = {flag for option in options for flag in option.opts if flag.startswith("--")}
        assert flags <= set(re.findall(r"`(--[a-z-]+)", section))


def test_every_setting_is_on_the_configuration_page():
    commands = typer.main.get_command(cli).commands.values()
    variables = {option.envvar for command in commands for option in command.params if option.envvar}
    variables |= {f"CACHEPLACE_{name.upper()}" for name in ServiceSettings.model_fields} | {
        "CACHEPLACE_API_KEY",
        "CACHEPLACE_PEER_KEY",
    }
    rows = re.findall(r"^\| `(CACHEPLACE_\w+)` \|", page("docs/reference/configuration.md"), re.MULTILINE)
    assert set(rows) == variables | {"CACHEPLACE_API_KEY"}


def test_every_link_leads_to_a_file_and_a_heading():
    found = [(source, target, anchor) for source in PAGES for target, anchor in links(source)]
    assert any(anchor for _, _, anchor in found)
    assert [
        f"{source.name} links to {target}#{anchor}"
        for source, target, anchor in found
        if not target.exists() or (anchor and anchor not in anchors(target))
    ] == []


def test_the_readme_links_to_every_page():
    readme, *others = PAGES
    assert set(others) - {target for target, _ in links(readme)} == set()


def test_the_paths_that_maintainers_are_given_exist():
    texts = {text for source in MAINTAINER_PAGES for text in quoted(source)}
    paths = {text for text in texts if re.fullmatch(r"\w[\w.]*/[\w./-]*", text)}
    assert "cacheplace/optimize/driver.py" in paths
    assert {path for path in paths if not (ROOT / path).exists()} == set()


def test_the_names_that_maintainers_are_given_are_in_the_code():
    folders = ["cacheplace", "app", "worker", "tests/library"]
    files = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    words = {word for path in files for word in re.findall(r"\w+", page(path))}
    texts = {text for source in MAINTAINER_PAGES for text in quoted(source)}
    names = {text for text in texts if re.fullmatch(r"\w+(\.\w+)?", text) and not (ROOT / text).exists()}
    assert "Auction.iterate" in names
    others = {"NUMBA_CACHE_DIR", "__pycache__", "__init__.py", "chromium", "el", "innerHTML"}
    assert {name for name in names - others if not words.issuperset(name.split("."))} == set()
