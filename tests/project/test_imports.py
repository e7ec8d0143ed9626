"""Which module imports which, counting the imports inside functions and those for type checkers."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MUST_NOT_IMPORT = {
    "app": set(),
    "worker": {"app", "fastapi", "starlette", "typer"},
    "cacheplace": {"app", "worker", "fastapi", "starlette", "typer", "redis", "rq"},
}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in MUST_NOT_IMPORT
    for path in (ROOT / package).rglob("*.py")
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


@pytest.fixture(scope="module")
def imports():
    return {module: set(imported_by(path)) for module, path in FILES.items()}


def test_imports_run_from_app_to_worker_to_the_library(imports):
    assert "worker.store" in imports["app.service"]
    assert [
        (module, other)
        for module, others in imports.items()
        for other in others
        if other.split(".")[0] in MUST_NOT_IMPORT[module.split(".")[0]]
    ] == []


def test_no_import_leads_back_to_its_module(imports):
    assert set(TopologicalSorter(imports).static_order()) >= set(FILES)  # A cycle raises, with its modules.
