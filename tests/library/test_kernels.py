import subprocess
import sys

from cacheplace.kernels.jit import _files_behind

COUNT_SIGNATURES = """
import gc, sys
from numba.core.dispatcher import Dispatcher
from cacheplace.warmup import warm_up

warm_up()
kernels = [item for item in gc.get_objects() if isinstance(item, Dispatcher) and item.stats.cache_path]
ours = [kernel for kernel in kernels if kernel.py_func.__module__.startswith("cacheplace.")]
assert ours
print([kernel for kernel in ours if len(kernel.signatures) != 1])
"""


def test_warming_up_loads_every_kernel_once():
    run = subprocess.run([sys.executable, "-c", COUNT_SIGNATURES], capture_output=True, text=True, check=True)
    assert run.stdout == "[]\n"


def test_a_kernel_is_compiled_again_when_a_file_that_it_calls_into_changes():
    files = {path.name for path in _files_behind("cacheplace.bounds.lagrangian")}
    assert {"lagrangian.py", "branching.py", "fees.py", "lanes.py", "problem.py"} <= files
    assert "schema.py" not in files
