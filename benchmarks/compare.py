"""Print the first table of docs/benchmarks.md, and draw its plot. This is what `make bench` runs."""

import math
from functools import partial
from pathlib import Path
from typing import Any

from contenders import Trial, trial, with_cacheplace, with_greedy, with_milp, with_pdlp
from matplotlib import rc_context
from matplotlib.figure import Figure
from networks import network
from speedup import percent, print_header

from cacheplace.inputs.building import build_problem
from cacheplace.model.archive import pack
from cacheplace.model.problem import Problem
from cacheplace.optimize.warmup import warm_up
from cacheplace.schema import Options, Progress

PLOT = Path(__file__).parents[1] / "docs" / "gap.svg"
TARGET = 0.001
MILP_SECONDS = 30
# The gain from a second thread is timed over this many iterations, so that both runs do the same work.
ITERATIONS = 1
# Each case has the arguments of `network`, and cacheplace's time limit.
CASES: dict[str, tuple[dict[str, Any], float]] = {
    "20 × 200": ({"sites": 20, "objects": 200}, 5),
    "30 × 1,000": ({"sites": 30, "objects": 1000}, 5),
    "100 × 10,000": ({"sites": 100, "objects": 10_000}, 5),
    "100 × 10,000, sized": ({"sites": 100, "objects": 10_000, "sized": True}, 5),
    "100 × 10,000, real sizes": ({"sites": 100, "objects": 10_000, "size_spread": 2.2}, 5),
    "1,000 × 5,000": ({"sites": 1000, "objects": 5000, "space": 10}, 30),
    "300 × 100,000": ({"sites": 300, "objects": 100_000}, 60),
}
COLUMNS = (
    "Caches × objects",
    "Demand pairs",
    "Greedy's gap",
    f"`milp`'s gap at {MILP_SECONDS} s",
    "PDLP's bound",
    "Time to prove 0.1%",
    "Against greedy's time",
    "Gap at the limit",
    "Memory",
    "Second thread",
)


def run_cacheplace(packed: bytes, threads: int | None = None, **options: Any) -> Trial:
    outcome = trial(
        partial(with_cacheplace, options=Options(target_gap=0, **options), threads=threads), packed
    )
    assert outcome is not None
    return outcome


def compare(problem: Problem, seconds: float) -> tuple[list[str], Trial]:
    """Run every solver on the problem. Return the cells of its row, and cacheplace's trial."""
    packed = pack(problem)
    ours = run_cacheplace(packed, time_limit=seconds)
    greedy = trial(with_greedy, packed)
    assert greedy is not None
    milp = trial(partial(with_milp, seconds=MILP_SECONDS), packed, 2 * MILP_SECONDS)
    pdlp = trial(partial(with_pdlp, seconds=MILP_SECONDS), packed, 2 * MILP_SECONDS)
    one, two = (
        run_cacheplace(packed, n, max_iterations=ITERATIONS, time_limit=3600).history[-1] for n in (1, 2)
    )
    last, proved = ours.history[-1], ours.seconds_to(TARGET)
    return [
        f"{len(problem.data.rate):,}",
        f"{1 - last.lower_bound / greedy.history[-1].phi:.1%}",
        percent(milp.history[-1].gap) if milp else "no answer",
        _below(pdlp.history[-1], last.phi) if pdlp else "no answer",
        f"{proved:.2g} s" if proved < math.inf else "not reached",
        f"{proved / greedy.history[-1].seconds:.0f} ×" if proved < math.inf else "",
        f"{percent(last.gap)} at {last.seconds:.2g} s",
        f"{ours.megabytes:.0f} MB",
        f"{one.seconds / two.seconds:.2f} ×",
    ], ours


def _below(step: Progress, phi: float) -> str:
    return f"{percent(1 - step.lower_bound / phi)} at {step.seconds:.2g} s"


def draw(trials: dict[str, Trial]) -> None:
    """Plot the proven gap of each trial against time."""
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, outcome in trials.items():
        seconds, gaps = zip(*((step.seconds, 100 * step.gap) for step in outcome.history), strict=True)
        axes.step(seconds, gaps, where="post", label=name)
    axes.axhline(100 * TARGET, color="grey", linestyle=":")
    axes.set(xscale="log", yscale="log", ylim=(1e-4, 150), xlabel="Seconds", ylabel="Proven gap, %")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.legend(title="Caches × objects", fontsize="small")
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "cacheplace"}):
        figure.savefig(PLOT, metadata={"Date": None, "Creator": None})


def main() -> None:
    warm_up()
    print_header(COLUMNS)
    trials = {}
    for name, (shape, seconds) in CASES.items():
        cells, trials[name] = compare(build_problem(network(**shape)), seconds)
        print("|", " | ".join([name, *cells]), "|", flush=True)
    draw(trials)


if __name__ == "__main__":
    main()
