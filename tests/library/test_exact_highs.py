"""Whatever HiGHS or its process does, the result holds and nothing is left running."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from instances import plain, ring, sized
from oracle import Oracle

import cacheplace
from cacheplace.inputs.building import build_problem
from cacheplace.inputs.reading import parse
from cacheplace.optimize.methods.auction.method import Auction
from cacheplace.optimize.methods.exact import highs, search
from cacheplace.optimize.methods.exact.highs import HighsResult
from cacheplace.optimize.methods.exact.search import ExactSearch
from cacheplace.optimize.state.context import start_solve

EXACT = {"method": "exact", "time_limit": 600}
# The best is the two small objects, for a Φ of 70. Prices alone prove no more than 50.
KNAPSACK = plain([[0]], [[7, 4, 4]], [6], objects=sized(4, 3, 3), origin_cost=10)
UNPACKABLE = plain([[0, 1], [1, 0]], [[1, 1, 1]] * 2, [3, 3], objects=sized(2, 2, 2))

# It solves a program that takes HiGHS for ever, with no `__main__` guard, and says which process does so.
SCRIPT = """
import os, sys, time
import numpy as np
from cacheplace.optimize.methods.exact import highs
from cacheplace.optimize.methods.exact.milp import MilpBuilder

def solve(rows, columns):
    builder = MilpBuilder()
    weights = np.random.default_rng(0).integers(100, size=(rows, columns))
    chosen = builder.add_variables(np.zeros(columns), integer=True)
    for row in weights:
        builder.add_entries(builder.add_rows(1, row.sum() // 2, row.sum() // 2), chosen, row.astype(float))
    return highs.call_highs(builder.build(), {}, 600)

with solve(1, 2) as call:
    call.result()
pid = highs._idle[os.getpid()][0]._popen.pid
if sys.argv[1] == "forked" and not os.fork():
    os.close(2)
    sys.stdin.read()
    os._exit(0)
with solve(8, 70) as call:
    time.sleep(0.3)
    print(pid, flush=True)
    call.result()
"""


@pytest.fixture
def tamper(monkeypatch):
    """Pass each real result through a function, which also gets the number of the call."""

    def install(change):
        solve = highs._HighsProcess.solve
        calls = count()
        monkeypatch.setattr(highs._HighsProcess, "solve", lambda *call: change(solve(*call), next(calls)))

    return install


@pytest.fixture
def frozen(monkeypatch):
    """The processes that have been called. Each is stopped first, like one that ignores its limit."""
    solve = highs._HighsProcess.solve
    called = []

    def freeze(process, *request):
        process._popen.send_signal(signal.SIGSTOP)
        called.append(process)
        return solve(process, *request)

    monkeypatch.setattr(highs._HighsProcess, "solve", freeze)
    return called


def started(instance):
    return start_solve(build_problem(parse(cacheplace.Instance, instance)).data, cacheplace.Options(**EXACT))


@contextmanager
def after_the_auction(instance):
    with started(instance) as context:
        list(Auction(context).iterate())
        yield context


@pytest.mark.parametrize(
    "falsify",
    [
        lambda result: HighsResult("infeasible"),
        lambda result: HighsResult("failed", "out of memory"),
        lambda result: result._replace(value=1e12, bound=1e12),
        lambda result: result._replace(status="out_of_time", bound=np.nan),
        lambda result: result._replace(solution=np.ones_like(result.solution)),
    ],
    ids=["infeasible", "failure", "bound too high", "no bound", "over capacity"],
)
def test_a_false_result_is_rejected(falsify, tamper, caplog):
    tamper(lambda result, call: falsify(result))
    solution = cacheplace.solve(KNAPSACK, EXACT | {"max_iterations": 4})
    Oracle(KNAPSACK).check(solution)
    assert solution.lower_bound < 70 <= solution.phi
    assert solution.stopped_by == "max_iterations"
    assert "HiGHS" in caplog.text


def test_one_verdict_of_infeasible_is_not_enough(tamper):
    verdicts = []
    tamper(lambda result, call: verdicts.append(result.status) or (HighsResult("failed") if call else result))
    with started(UNPACKABLE) as context:
        list(ExactSearch(context).attempt(60))
    assert verdicts == ["infeasible", "infeasible"]


def test_a_crash_is_followed_by_another_try(monkeypatch, caplog):
    solve = highs._HighsProcess.solve
    calls = count()

    def crash_once(process, *request):
        if not next(calls):
            process._popen.kill()
        return solve(process, *request)

    monkeypatch.setattr(highs._HighsProcess, "solve", crash_once)
    solution = cacheplace.solve(KNAPSACK, EXACT)
    assert (solution.phi, solution.lower_bound) == (70, 70)
    assert "its process ended with status -9" in caplog.text
    assert "warnings" not in solution.model_dump()


def test_a_frozen_process_is_replaced_and_a_second_one_is_told_in_the_result(frozen, monkeypatch):
    monkeypatch.setattr(highs, "MAX_SILENT_SECONDS", 0.2)
    solution = cacheplace.solve(KNAPSACK, EXACT | {"max_iterations": 4, "time_limit": 20})
    assert solution.stopped_by == "max_iterations"
    assert [process.is_alive() for process in frozen] == [False, False]
    [warning] = solution.warnings
    assert "HiGHS was given up" in warning
    assert "no sign of life" in warning


def test_a_bound_from_presolve_is_not_believed(monkeypatch):
    solve = highs._HighsProcess.solve

    def fail_without_presolve(process, milp, options, deadline):
        return solve(process, milp, options, deadline) if options["presolve"] else HighsResult("failed")

    monkeypatch.setattr(highs._HighsProcess, "solve", fail_without_presolve)
    solution = cacheplace.solve(KNAPSACK, EXACT | {"max_iterations": 4})
    assert solution.lower_bound < solution.phi == 70
    assert solution.warnings


def test_a_process_that_cannot_start_leaves_the_auctions_result(monkeypatch, caplog):
    highs.close_idle()
    monkeypatch.setattr(sys, "executable", "/nowhere/python")
    Oracle(KNAPSACK).check(cacheplace.solve(KNAPSACK, EXACT | {"max_iterations": 4}))
    assert "could not start" in caplog.text


def test_the_deadline_kills_a_process_that_overruns(frozen):
    solution = cacheplace.solve(KNAPSACK, EXACT | {"time_limit": 2})
    assert solution.stopped_by == "time_limit"
    Oracle(KNAPSACK).check(solution)
    assert [process.is_alive() for process in frozen] == [False]


def test_cancelling_kills_the_process(frozen):
    solution = cacheplace.solve(KNAPSACK, EXACT, cancelled=lambda: bool(frozen))
    assert solution.stopped_by == "cancelled"
    assert [process.is_alive() for process in frozen] == [False]


def test_other_steps_are_taken_while_highs_works(frozen):
    def other_steps():
        while not frozen:
            yield time.sleep(0.01)
        frozen[0]._popen.send_signal(signal.SIGCONT)

    with after_the_auction(KNAPSACK) as context:
        list(ExactSearch(context).attempt(60, other_steps()))
        assert context.incumbent.lower_bound == 70


def test_a_result_that_came_during_another_step_is_taken_on_closing(frozen, monkeypatch):
    call_highs = search.call_highs
    calls = []

    @contextmanager
    def recording(*request):
        with call_highs(*request) as call:
            calls.append(call)
            yield call

    def one_long_step():
        while not frozen:
            time.sleep(0.01)
        frozen[0]._popen.send_signal(signal.SIGCONT)
        yield calls[0].result()

    monkeypatch.setattr(search, "call_highs", recording)
    with after_the_auction(KNAPSACK) as context:
        steps = ExactSearch(context).attempt(60, one_long_step())
        while not calls:
            next(steps)
        assert context.incumbent.lower_bound < 70
        steps.close()
        assert context.incumbent.lower_bound == 70


def test_threads_can_solve_at_once():
    with ThreadPoolExecutor(2) as pool:
        solutions = pool.map(lambda instance: cacheplace.solve(instance, EXACT), [KNAPSACK, ring()] * 2)
    assert [solution.lower_bound for solution in solutions] == [70, 206] * 2


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_fork_leaves_its_parents_process_alone():
    cacheplace.solve(KNAPSACK, EXACT)
    [idle] = highs._idle[os.getpid()]
    if not (pid := os.fork()):
        try:
            bound = cacheplace.solve(KNAPSACK, EXACT).lower_bound
            highs.close_idle()
            os._exit(int(bound))
        finally:
            os._exit(1)
    assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == 70
    assert cacheplace.solve(KNAPSACK, EXACT).optimal
    assert highs._idle[os.getpid()] == [idle]


@pytest.mark.parametrize(
    ("ending", "parent"), [(signal.SIGKILL, "alone"), (signal.SIGKILL, "forked"), (signal.SIGINT, "alone")]
)
def test_the_process_does_not_outlive_its_parent(ending, parent, tmp_path):
    Path(tmp_path, "script.py").write_text(
        "import signal; signal.signal(2, signal.default_int_handler)" + SCRIPT
    )
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with (
        ThreadPoolExecutor(1) as pool,
        subprocess.Popen([sys.executable, tmp_path / "script.py", parent], **pipes) as script,
    ):
        pid = int(script.stdout.readline())
        script.send_signal(ending)
        # The process holds the script's standard error open for as long as it lives.
        errors = pool.submit(script.stderr.read)
        try:
            assert b"child.py" not in errors.result(30)
        finally:
            if not errors.done():
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
