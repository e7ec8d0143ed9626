"""Compiling in child processes, and the log of it, on a module of two small kernels."""

import json
import subprocess
import sys

import pytest

from cacheplace.machine import available_cores

pytestmark = pytest.mark.skipif(available_cores() < 2, reason="one core starts no children")

STEPS = """
import os, sys
from cacheplace.kernels.jit import kernel

@kernel
def double(number: int) -> int:
    return 2 * number

@kernel
def square(number: int) -> int:
    return number * number

def crash_in_a_child():
    if sys.argv == ["-c"] and os.path.exists("crash"):
        os._exit(1)

STEPS = (lambda: double(3), lambda: (crash_in_a_child(), square(3)))
"""
# Like many scripts, this one has no `__main__` guard.
SCRIPT = """
import json, logging, sys
from cacheplace.optimize.parallel_compile import load_or_compile
from steps import double, square

logging.basicConfig(level=logging.WARNING, format="%(message)s")
logging.getLogger("cacheplace").setLevel(logging.DEBUG)
sys.frozen = "frozen" in sys.argv
load_or_compile("steps", ("steps.",))
assert double.signatures and square.signatures
assert (double(5), square(5)) == (10, 25)
print(json.dumps([kernel.__name__ for kernel in (double, square) if kernel.stats.cache_misses]))
"""


@pytest.fixture
def run_script(tmp_path):
    """A function that returns the kernels which the script compiled itself, and the lines of its log."""
    (tmp_path / "steps.py").write_text(STEPS)
    (tmp_path / "script.py").write_text(SCRIPT)

    def run(*arguments):
        command = [sys.executable, "script.py", *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        return json.loads(done.stdout), done.stderr.splitlines()

    return run


def test_children_compile_the_kernels_with_progress_and_the_next_run_is_silent(run_script):
    compiled_itself, log = run_script()
    assert compiled_itself == []
    assert log[:2] == [
        "Compiling the solver's 2 kernels, which later runs load from disk",
        "Compiling the solver: 1 of 2 kernels",
    ]
    assert log[2].startswith("Compiled the solver in ")
    assert run_script() == ([], [])


def test_the_parent_compiles_what_a_crashed_child_left(run_script, tmp_path):
    (tmp_path / "crash").touch()
    assert run_script()[0] == ["square"]


def test_a_frozen_program_starts_no_copy_of_itself(run_script):
    assert run_script("frozen")[0] == ["double", "square"]
