"""Which folder may import which, counting the imports inside functions and those for type checkers."""

import ast
import re
import sys
import tomllib
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PACKAGES = {"cacheplace": ROOT, "cacheplace_worker": ROOT / "worker", "cacheplace_app": ROOT / "app"}
FILES = {
    ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
    for package, root in PACKAGES.items()
    for path in (root / package).rglob("*.py")
}

# A module belongs to the longest of these folders that holds it. It may import its own folder, the folders
# that are listed for it, and whatever those may import. `docs/development/architecture.md` shows the same.
MAY_IMPORT = {
    "cacheplace": [],
    "cacheplace/reports": ["cacheplace"],
    "cacheplace/kernels": ["cacheplace"],
    "cacheplace/model": ["cacheplace/kernels"],
    "cacheplace/routing": ["cacheplace/model"],
    "cacheplace/inputs": ["cacheplace/routing"],
    "cacheplace/importers": ["cacheplace/inputs"],
    "cacheplace/analysis": ["cacheplace/inputs", "cacheplace/reports"],
    "cacheplace/verification": ["cacheplace/inputs", "cacheplace/reports"],
    "cacheplace/edge": ["cacheplace/inputs", "cacheplace/reports"],
    "cacheplace/client": ["cacheplace/inputs", "cacheplace/reports"],
    "cacheplace/optimize/subproblem": ["cacheplace/routing"],
    "cacheplace/optimize/state": ["cacheplace/optimize/subproblem"],
    "cacheplace/optimize/lagrangian": ["cacheplace/optimize/state"],
    "cacheplace/optimize/game": ["cacheplace/optimize/state", "cacheplace/inputs"],
    "cacheplace/optimize/methods": ["cacheplace/optimize/lagrangian", "cacheplace/optimize/game"],
    "cacheplace/optimize/distributed": ["cacheplace/optimize/methods"],
    "cacheplace/optimize": [
        "cacheplace/optimize/distributed",
        "cacheplace/analysis",
        "cacheplace/verification",
    ],
    "cacheplace/demand": ["cacheplace/importers", "cacheplace/reports"],
    "cacheplace/simulate": ["cacheplace/demand"],
    "cacheplace/planning": ["cacheplace/simulate", "cacheplace/optimize", "cacheplace/client"],
    "cacheplace/peers": ["cacheplace/optimize/methods", "cacheplace/reports"],
    "cacheplace_worker": ["cacheplace"],
    "cacheplace_worker/store": ["cacheplace_worker", "cacheplace/model"],
    "cacheplace_worker/processes": ["cacheplace_worker/store"],
    "cacheplace_worker/runner": ["cacheplace_worker/processes", "cacheplace/optimize"],
    "cacheplace_app/web": [],
    "cacheplace_app/api": ["cacheplace_app/web", "cacheplace_worker/processes", "cacheplace/analysis"],
    "cacheplace_app": ["cacheplace_app/api"],
    "cacheplace_app/peer": ["cacheplace_app", "cacheplace/peers", "cacheplace/optimize"],
    "cacheplace_app/cli": [
        "cacheplace_app/peer",
        "cacheplace/edge",
        "cacheplace_worker/runner",
        "cacheplace/planning",
    ],
}
# These gather the public names, or start a program, and so may import any folder.
ENTRY_POINTS = {"cacheplace", "cacheplace_worker.__main__"}
# The folders that may use each of these libraries.
LIBRARY_USERS = {
    "fastapi": ["cacheplace_app"],
    "starlette": ["cacheplace_app"],
    "typer": ["cacheplace_app/cli"],
    "redis": ["cacheplace_worker", "cacheplace_app"],
    "rq": ["cacheplace_worker"],
}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in FILES else node.module


def is_in(module, folder):
    return f"{module.replace('.', '/')}/".startswith(f"{folder}/")


def folder_of(module):
    return max((folder for folder in MAY_IMPORT if is_in(module, folder)), key=len)


def reachable_from(folder):
    return {folder}.union(*map(reachable_from, MAY_IMPORT[folder]))


@pytest.fixture(scope="module")
def imports():
    return {module: set(imported_by(path)) for module, path in FILES.items()}


def test_each_folder_imports_only_the_folders_below_it(imports):
    assert "cacheplace.optimize.driver" in imports["cacheplace_worker.runner.tasks"]
    assert [
        (module, other)
        for module in imports.keys() - ENTRY_POINTS
        for other in imports[module] & FILES.keys()
        if folder_of(other) not in reachable_from(folder_of(module))
    ] == []


def test_only_the_command_imports_the_public_names(imports):
    """They load any folder on first use, which would get round the rules."""
    users = [module for module, others in imports.items() if "cacheplace" in others]
    assert [
        module for module in users if is_in(module, "cacheplace") or is_in(module, "cacheplace_app/api")
    ] == []


def test_every_folder_of_a_package_has_a_rule():
    folders = {module.replace(".", "/") for module, path in FILES.items() if path.name == "__init__.py"}
    assert {folder for folder in folders if folder.count("/") < 2} <= MAY_IMPORT.keys() <= folders


def test_the_service_libraries_stay_in_their_layers(imports):
    assert [
        (module, other)
        for module, others in imports.items()
        for other in others
        if not any(is_in(module, folder) for folder in LIBRARY_USERS.get(other.split(".")[0], PACKAGES))
    ] == []


def test_no_import_leads_back_to_its_module(imports):
    assert set(TopologicalSorter(imports).static_order()) >= set(FILES)  # A cycle raises, with its modules.


def test_every_imported_package_is_declared(imports):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    requirements = project["dependencies"] + project["optional-dependencies"]["logs"]
    declared = {canonicalize_name(Requirement(text).name) for text in requirements}
    used = {other.split(".")[0] for others in imports.values() for other in others}
    distributions = packages_distributions()
    assert [
        name
        for name in used - sys.stdlib_module_names - PACKAGES.keys()
        if declared.isdisjoint(map(canonicalize_name, distributions[name]))
    ] == []


def test_the_architecture_page_maps_every_folder():
    page = (ROOT / "docs/development/architecture.md").read_text(encoding="utf-8")
    mapped = re.findall(r"^\| `(?:app/|worker/)?([\w/]+)/` \|", page, re.MULTILINE)
    assert MAY_IMPORT.keys() <= set(mapped)
