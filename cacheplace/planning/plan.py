"""`plan`: from a trace to the plan for its next window."""

from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timedelta
from typing import Any

from pydantic import Field, PrivateAttr

from cacheplace.client import Client
from cacheplace.demand.collect import collect
from cacheplace.demand.trace import File, Trace, request_batches
from cacheplace.demand.windows import window_name, window_seconds, window_start
from cacheplace.errors import Fault, InvalidInputError
from cacheplace.inputs.npz.instance import ArrayInstance
from cacheplace.model.outcome import recorded_proof
from cacheplace.planning.instances import WindowInstance
from cacheplace.planning.network import Network, Scenario
from cacheplace.planning.planner import Planner
from cacheplace.planning.solver import Solver
from cacheplace.reports.traces import Backtest
from cacheplace.schema import Instance, Options, Result
from cacheplace.wording import quoted


class WindowPlan(Result):
    """A `Result` for the window after a trace's last. Its cost and gap are about the forecast."""

    format: int = 1
    """The version of this document."""
    window: str
    """The length of a window, such as `1d`."""
    window_start: datetime
    """When the window that is planned starts."""
    reactive_share: float
    """The part of each cache that the plan leaves to LRU."""
    capacities: dict[str, float] = Field(default_factory=dict)
    """Each cache's whole capacity, with that part."""
    backtest: Backtest | None
    """How that share did in the latest windows; null if nothing could be tested."""
    job_id: str | None = Field(default=None, exclude_if=lambda value: value is None)
    """The job, if a service solved it."""

    _instance: WindowInstance = PrivateAttr()
    _proof: bytes | None = PrivateAttr()

    def instance(self) -> Instance:
        """Return the instance that was solved, which the reports on a plan need."""
        return self._instance.document()

    def array_instance(self) -> ArrayInstance:
        """Return the same instance as arrays."""
        return self._instance.arrays()

    def proof(self) -> bytes:
        """Return the proof file for that instance. The plan must have had the option `proof`."""
        return recorded_proof(self._proof)


def plan(
    trace: Trace | File | Iterable[File],
    network: Instance | Mapping[str, Any],
    options: Options | Mapping[str, Any] | None = None,
    *,
    window: str | timedelta = "1d",
    reactive_share: float | None = None,
    client: Client | None = None,
    threads: int | None = None,
    on_progress: Callable[[str], None] | None = None,
) -> WindowPlan:
    """Forecast the window after the trace's last, choose the reactive share unless it is given, and solve.

    `network` is an instance with no demand. With a `client`, its service does the solving. `on_progress` is
    told of each step, in a few words. Raises `InvalidInputError` or `SolveError`, as `solve` does.
    """
    check_share(reactive_share)
    report = on_progress or (lambda step: None)
    seconds, solver, rules = window_seconds(window), Solver(options, client, threads), Network(network)
    parts = collect(
        request_batches(trace),
        seconds,
        counts=True,
        requests=True,
        more_objects=rules.object_ids,
        known_sites=rules.problem.client_ids,
    )
    scenario = Scenario(rules, *parts)
    known = len(scenario.history.windows)

    report("Forecasting")
    planner = Planner(
        scenario, solver, known, lambda share: report(f"Testing a reactive share of {share:.0%}")
    )
    share, backtest = planner.choose_share(known, reactive_share)
    report(f"Solving with a reactive share of {share:.0%}")
    instance = planner.instance(known, share, scenario.as_bits(rules.current))
    result, job_id, proof = solver.solve(instance, solver.options, keep_job=True)
    window_plan = WindowPlan.model_construct(
        **dict(result),
        window=window_name(seconds),
        window_start=window_start(scenario.history.windows[-1].number + 1, seconds),
        reactive_share=share,
        capacities=dict(zip(rules.problem.cache_ids, rules.problem.data.capacity.tolist(), strict=True)),
        backtest=backtest,
        job_id=job_id,
    )
    window_plan._instance, window_plan._proof = instance, proof
    return window_plan


def check_share(share: float | None) -> None:
    """Raise `InvalidInputError` unless this is a reactive share, or None."""
    if share is not None and not (isinstance(share, int | float) and 0 <= share <= 1):
        raise InvalidInputError([Fault("reactive_share", f"is {quoted(share)}, but must be from 0 to 1")])
