"""The kernels' cache on disk, and the warm-up that fills it."""

import json
import os
import resource
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from cacheplace.kernels.jit import kernel, routine

LIST_KERNELS = """
import gc, importlib, json, pkgutil
from numba.core.dispatcher import Dispatcher
import cacheplace
from cacheplace.optimize.warmup import warm_up

for module in pkgutil.walk_packages(cacheplace.__path__, "cacheplace."):
    importlib.import_module(module.name)
warm_up()
kernels = [item for item in gc.get_objects() if isinstance(item, Dispatcher) and item.stats.cache_path]
print(json.dumps([
    [kernel.py_func.__module__, kernel.__name__, len(kernel.signatures), kernel.stats.cache_misses.total()]
    for kernel in kernels
    if kernel.py_func.__module__.startswith("cacheplace.")
]))
"""

# A kernel that reaches other files in every way that Python offers.
PACKAGE = {
    "__init__.py": "from sample.reexported import REEXPORTED",
    "plain.py": "PLAIN = 1",
    "relative.py": "RELATIVE = 10",
    "reexported.py": "REEXPORTED = 100",
    "dotted.py": "DOTTED = 1000",
    "table.py": "import numpy as np\nTABLE = np.array([10_000])",
    "unused.py": "UNUSED = 1",
    "pair.py": "from typing import NamedTuple\nclass Pair(NamedTuple):\n    low: int\n    high: int",
    "routines.py": """
from cacheplace.kernels.jit import inlined, routine

@routine
def outer() -> int:
    return _inner()

@inlined
def _inner() -> int:
    return 100_000
""",
    "main.py": """
import sample.dotted
import sample.unused
from cacheplace.kernels.jit import kernel
from sample import REEXPORTED, routines
from sample.pair import Pair
from sample.plain import PLAIN
from sample.table import TABLE
from .relative import RELATIVE

@kernel
def total(pair: Pair) -> int:
    return PLAIN + RELATIVE + REEXPORTED + sample.dotted.DOTTED + TABLE[0] + routines.outer() + pair.low

print(total(Pair(1_000_000, 2_000_000)), total.stats.cache_misses.total())
""",
}
EDITS = [
    ("plain.py", "1", "2", 1_111_112),
    ("relative.py", "10", "20", 1_111_122),
    ("reexported.py", "100", "200", 1_111_222),
    ("dotted.py", "1000", "2000", 1_112_222),
    ("table.py", "10_000", "20_000", 1_122_222),
    ("routines.py", "100_000", "200_000", 1_222_222),
    ("pair.py", "low: int\n    high: int", "high: int\n    low: int", 2_222_222),
]


def python(*arguments, cwd=None):
    return subprocess.check_output([sys.executable, "-B", *arguments], text=True, cwd=cwd)


def test_warming_up_loads_every_solver_kernel_from_disk_with_one_signature():
    python("-c", "from cacheplace.optimize.warmup import warm_up; warm_up()")
    kernels = json.loads(python("-c", LIST_KERNELS))
    # A worker never reads logs or traces, so it does not load their kernels.
    solver = [kernel for kernel in kernels if kernel[0].split(".")[1] in ("model", "optimize", "routing")]
    assert len(kernels) > len(solver) > 20
    assert [name for _, name, signatures, misses in solver if (signatures, misses) != (1, 0)] == []


@pytest.fixture
def package(tmp_path):
    (tmp_path / "sample").mkdir()
    for name, source in PACKAGE.items():
        (tmp_path / "sample" / name).write_text(source)
    return tmp_path / "sample"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def run_kernel(package):
    """Return the kernel's answer in a new process, and whether it had to be compiled."""
    answer, misses = map(int, python("-m", "sample.main", cwd=package.parent).split())
    return answer, misses > 0


@pytest.mark.slow
def test_a_kernel_is_compiled_again_exactly_when_something_that_it_uses_changes(package):
    assert run_kernel(package) == (1_111_111, True)
    edit(package / "unused.py", "1", "2")
    assert run_kernel(package) == (1_111_111, False)
    for name, old, new, answer in EDITS:
        edit(package / name, old, new)
        assert run_kernel(package) == (answer, True), name


@pytest.mark.slow
def test_stale_code_is_not_loaded_after_a_save_that_got_no_further_than_the_index(package):
    run_kernel(package)
    edit(package / "plain.py", "1", "2")
    # An index has about 1 kB, and the machine code over 10 kB.
    subprocess.run(
        [sys.executable, "-B", "-m", "sample.main"],
        cwd=package.parent,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
        capture_output=True,
        check=True,
    )
    assert run_kernel(package) == (1_111_112, True)


def test_of_two_processes_that_start_together_only_one_compiles(package):
    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(run_kernel, [package] * 2)) == [(1_111_111, False), (1_111_111, True)]


def test_a_routine_gets_no_machine_code_of_its_own():
    triple = routine(lambda number: 3 * number)
    triple.compile("(int64,)")
    (compiled,) = triple.overloads.values()
    assert compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name) == 0


@kernel
def branching_sum(count: int) -> int:
    pair = (count, 3)
    total = from_last_turn = 0
    if count > 2:
        only_sometimes = 7 * count
    for step in range(count):
        if step:
            total += from_last_turn * pair[1]
        from_last_turn = step + pair[0]
    return total + only_sometimes if count > 2 else total


def test_variables_that_are_assigned_in_a_branch_or_in_an_earlier_turn_have_their_python_values():
    assert list(map(branching_sum, range(6))) == list(map(branching_sum.py_func, range(6)))


@pytest.mark.slow
def test_a_cache_that_names_a_renamed_class_is_passed_over(package):
    run_kernel(package)
    for name in ("pair.py", "main.py"):
        edit(package / name, "Pair", "Range")
    assert run_kernel(package) == (1_111_111, True)


@pytest.mark.slow
def test_a_user_with_no_home_loads_kernels_from_a_read_only_folder_or_compiles_them_in_memory(package):
    # In a user namespace even root has no name, and is held to the files' modes.
    stranger = ["unshare", "--map-user=54321", "--map-group=54321"]
    if not shutil.which("unshare") or subprocess.run([*stranger, "true"], check=False).returncode:
        pytest.skip("this needs user namespaces")
    unset = ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in unset}

    def run_read_only(**variables):
        subprocess.run(["chmod", "-R", "a-w", package], check=True)
        command = [*stranger, sys.executable, "-B", "-m", "sample.main"]
        try:
            return subprocess.check_output(command, cwd=package.parent, env=environment | variables).split()
        finally:
            subprocess.run(["chmod", "-R", "u+w", package], check=True)

    assert run_read_only() == [b"1111111", b"1"]
    assert [path.name for path in package.parent.iterdir()] == ["sample"]
    folder = {"NUMBA_CACHE_DIR": str(package / "kernels")}
    subprocess.run([sys.executable, "-B", "-m", "sample.main"], cwd=package.parent, env=environment | folder)
    assert run_read_only(**folder) == [b"1111111", b"0"]
