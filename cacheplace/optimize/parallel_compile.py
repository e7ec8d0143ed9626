"""Runs the steps of the warm-up in child processes, which leave the kernels on disk for the parent.

The children only save time. Whatever they fail to do, the parent does when it runs the same steps.
"""

import gc
import os
import selectors
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path

from numba.core import config

from cacheplace.compile_log import SolverLog
from cacheplace.kernels.disk_cache import MAX_COMPILE_SECONDS, kernel_folders
from cacheplace.kernels.locks import file_lock
from cacheplace.kernels.observer import observing
from cacheplace.machine import available_cores, memory_bytes

# The memory to allow for each process, the parent included. A child was measured at 480 MiB.
PROCESS_BYTES = 640 * 2**20
# More children would only wait for the longest step.
MAX_CHILDREN = 4


def load_or_compile(module: str, packages: tuple[str, ...]) -> None:
    """Run the module's `STEPS`, which call the kernels of these packages. Compile those not on disk."""
    steps = import_module(module).STEPS
    loading = _OnlyLoad()
    with suppress(_MissingKernelError), observing(loading):
        for step in steps:
            step()
        return
    kernels = [kernel for kernel in kernel_folders if kernel.startswith(packages)]
    log = SolverLog(kernels)
    log.start()
    for kernel in loading.loaded:
        log.ready(kernel)
    _compile_in_children(module, len(steps), kernel_folders[kernels[0]], log.ready)
    with observing(log):
        for step in steps:
            step()
    log.finish()


class _MissingKernelError(Exception):
    """A kernel would have to be compiled."""


class _OnlyLoad:
    """Stops at the first kernel that is not on disk."""

    def __init__(self) -> None:
        self.loaded: list[str] = []

    def missing(self, kernel: str) -> None:
        raise _MissingKernelError(kernel)

    def ready(self, kernel: str) -> None:
        self.loaded.append(kernel)


def _compile_in_children(module: str, num_steps: int, folder: Path, on_ready: Callable[[str], None]) -> None:
    """Start a child on each core, and wait until they have run the module's steps.

    `folder` is where kernels are saved, and `on_ready` gets the name of each. This does nothing if the folder
    cannot be locked, if another process has children at work in it, or if there is room for only one child.
    """
    num_children = min(available_cores(), memory_bytes() // PROCESS_BYTES - 1, num_steps, MAX_CHILDREN)
    if num_children < 2 or not _can_start_python():
        return
    with file_lock(folder / "children.lock", wait_seconds=0) as is_held, ExitStack() as stack:
        if not is_held:
            return
        with suppress(OSError):
            children = _start_children(module, num_steps, num_children, stack)
            _read_reports(children, on_ready)


def run_child(module: str) -> None:
    """Run each step whose number can be read from standard input, and print the kernels that are ready."""
    # A child is short-lived, and collecting its garbage would take 5% of its time.
    gc.disable()
    steps = import_module(module).STEPS
    with observing(_ReportToParent()):
        while number := os.read(sys.stdin.fileno(), 1):
            steps[number[0]]()
    # All is saved, and the parent should not wait for the compiler's memory to be freed.
    os._exit(0)


class _ReportToParent:
    """Prints each kernel's name. That fails once the parent is gone, which ends the child."""

    def missing(self, kernel: str) -> None:
        """Do nothing, so that the kernel is compiled."""

    def ready(self, kernel: str) -> None:
        print(kernel, flush=True)


def _can_start_python() -> bool:
    """In a frozen program, or one that embeds Python, `sys.executable` would start the program itself."""
    return not getattr(sys, "frozen", False) and Path(sys.executable or "").name.lower().startswith("python")


def _start_children(
    module: str, num_steps: int, num_children: int, stack: ExitStack
) -> list[subprocess.Popen[bytes]]:
    """Start the children, which `stack` kills. They share one pipe, with a byte for each step, as a queue."""
    queue, queue_writer = os.pipe()
    stack.callback(os.close, queue)
    with os.fdopen(queue_writer, "wb") as file:
        file.write(bytes(range(num_steps)))
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
        "NUMBA_CACHE_DIR": str(config.CACHE_DIR),
        "OPENBLAS_NUM_THREADS": "1",
    }
    children = []
    for _ in range(num_children):
        # `multiprocessing` would run the caller's script again, or fork a process that has threads.
        # A child's error is not shown, because the parent meets it again if it matters.
        child = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import run_child; run_child({module!r})"],
            env=environment,
            stdin=queue,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
        )
        children.append(stack.enter_context(child))
        stack.callback(child.kill)
    return children


def _read_reports(children: list[subprocess.Popen[bytes]], on_ready: Callable[[str], None]) -> None:
    """Pass on the children's lines, until all have exited or are silent for too long."""
    with selectors.DefaultSelector() as selector:
        for child in children:
            assert child.stdout
            selector.register(child.stdout, selectors.EVENT_READ, child.stdout)
        while selector.get_map() and (readable := selector.select(MAX_COMPILE_SECONDS)):
            for key, _ in readable:
                if line := key.data.readline():
                    on_ready(line.decode(errors="replace").strip())
                else:
                    selector.unregister(key.fileobj)
