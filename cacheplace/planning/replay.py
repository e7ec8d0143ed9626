"""`replay`: a trace, played under each of several policies."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import timedelta
from itertools import chain, repeat
from typing import Any, NamedTuple, get_args

from pydantic import BaseModel

from cacheplace.arrays import Bits
from cacheplace.client import Client
from cacheplace.demand.collect import collect
from cacheplace.demand.forecasting import Demand
from cacheplace.demand.trace import File, Trace, request_batches
from cacheplace.demand.windows import window_name, window_seconds
from cacheplace.errors import Fault, raise_if_any
from cacheplace.inputs.reading import parse
from cacheplace.model.placement import held_by
from cacheplace.model.tolerances import SIZE_ALLOWANCE
from cacheplace.planning.instances import WindowInstance
from cacheplace.planning.loads import load_meter
from cacheplace.planning.network import Network, Scenario
from cacheplace.planning.plan import check_share
from cacheplace.planning.planner import Placed, Planner
from cacheplace.planning.solver import Solver
from cacheplace.planning.verdict import verdict
from cacheplace.reports.traces import Policy, PolicyReplay, Replay
from cacheplace.schema import GivenPlacement, Instance, Options, Placement
from cacheplace.simulate.lru import LruCaches
from cacheplace.simulate.s3fifo import S3FifoCaches
from cacheplace.simulate.simulation import Simulation
from cacheplace.simulate.trimming import trimmed_to_fit
from cacheplace.wording import counted, figure, place, quoted

POLICIES: tuple[Policy, ...] = get_args(Policy)


def replay(
    trace: Trace | File | Iterable[File],
    network: Instance | Mapping[str, Any],
    options: Options | Mapping[str, Any] | None = None,
    *,
    policies: Iterable[str] | None = None,
    window: str | timedelta = "1d",
    skip: int = 0,
    placement: Placement | None = None,
    reactive_share: float | None = None,
    client: Client | None = None,
    threads: int | None = None,
    on_progress: Callable[[str, float], None] | None = None,
) -> Replay:
    """Play a trace under each policy, and say whether planning pays. The first `skip` windows do not count.

    `policies` is all of them if left out, but `fixed` only if there is a `placement` for it. `on_progress`
    gets the policy that is playing, and the share of its windows that is done. The rest is as for `plan`.
    """
    check_share(reactive_share)
    asked = _policies(policies, placement)
    fixed = parse(_Fixed, {"placement": placement or {}}).placement
    seconds, solver, rules = window_seconds(window), Solver(options, client, threads), Network(network)
    raise_if_any(_option_faults(skip, solver.options))
    parts = collect(
        request_batches(trace),
        seconds,
        counts="plan" in asked or "hindsight" in asked,
        requests=True,
        more_objects=chain(rules.object_ids, *fixed.values()),
        known_sites=rules.problem.client_ids,
    )
    scenario = Scenario(rules, *parts)
    raise_if_any(chain(_skip_faults(scenario, skip), _placement_faults(scenario, fixed)))

    player = _Player(scenario, solver, skip, fixed, reactive_share, on_progress)
    # The verdict needs LRU, even if its figures were not asked for.
    figures = {policy: player.play(policy) for policy in POLICIES if policy in asked or policy == "lru"}
    return Replay(
        window=window_name(seconds),
        skip=skip,
        policies={policy: figures[policy] for policy in asked},
        verdict=verdict(figures),
    )


class _Fixed(BaseModel):
    placement: GivenPlacement


class _Installation(NamedTuple):
    """The planned copies for a window, and the reactive share that they were planned with."""

    placed: Placed
    reactive_share: float | None


@dataclass(frozen=True)
class _Player:
    scenario: Scenario
    solver: Solver
    skip: int
    fixed: Placement
    reactive_share: float | None
    on_progress: Callable[[str, float], None] | None

    def play(self, policy: Policy) -> PolicyReplay:
        """Play the whole trace under one policy."""
        topology, requests = self.scenario.topology, self.scenario.requests
        lru = None if policy == "s3fifo" else LruCaches(topology, shared=policy == "shared-lru")
        simulation = Simulation(lru or S3FifoCaches(topology), requests.seconds, load_meter(self.scenario))
        installations = self._installations(policy)
        if lru and policy in ("fixed", "plan", "hindsight"):
            # What the caches hold at the start costs no fill traffic.
            lru.install(trimmed_to_fit(topology, self._current(), 0 * topology.size))
        for done, window in enumerate(requests.windows):
            self._report(policy, done)
            fill_bytes, share = 0.0, None
            if lru and (installation := next(installations)):
                fill_bytes, share = lru.install(*installation.placed), installation.reactive_share
            counts = window.number >= requests.windows[0].number + self.skip
            simulation.play(window, counts=counts, fill_bytes=fill_bytes, reactive_share=share)
        self._report(policy, len(requests.windows))
        return simulation.figures()

    def _installations(self, policy: Policy) -> Iterator[_Installation | None]:
        """Yield what to install as each window starts, or None to keep what is there."""
        if policy == "plan":
            return self._forecast_plans()
        if policy == "hindsight":
            return self._hindsight_plans()
        first = _Installation(Placed(self.scenario.as_bits(self.fixed)), None) if policy == "fixed" else None
        return chain([first], repeat(None))

    def _forecast_plans(self) -> Iterator[_Installation | None]:
        planner = Planner(self.scenario, self.solver, 1, lambda share: None)
        current = self._current()
        yield None
        for known in range(1, len(self.scenario.history.windows)):
            share = self.reactive_share
            if share is None:
                share, _ = planner.choose_share(known)
            instance = planner.instance(known, share, current)
            # The next plan starts from this one untrimmed, since trimming knows sizes from the future.
            current, routes = self._solve(instance, self.solver.options)
            copies = trimmed_to_fit(self.scenario.topology, current, instance.sizes)
            yield _Installation(Placed(copies, routes), share)

    def _hindsight_plans(self) -> Iterator[_Installation]:
        current, share = self._current(), self.reactive_share or 0.0
        for window in self.scenario.history.windows:
            demand = Demand(window.obj, window.site, window.requests)
            instance = WindowInstance(self.scenario, demand, self.scenario.topology.size, share, current)
            current, routes = self._solve(instance, self.solver.hindsight_options)
            yield _Installation(Placed(current, routes), share)

    def _solve(self, instance: WindowInstance, options: Options) -> Placed:
        return Placed.of(instance, self.solver.solve(instance, options).result)

    def _current(self) -> Bits:
        return self.scenario.as_bits(self.scenario.network.current)

    def _report(self, policy: Policy, done: int) -> None:
        if self.on_progress:
            self.on_progress(policy, done / len(self.scenario.requests.windows))


def _policies(given: Iterable[str] | None, placement: Placement | None) -> list[Policy]:
    """Return the policies to report, in the order in which they were asked for."""
    if given is None:
        return [policy for policy in POLICIES if policy != "fixed" or placement is not None]
    names = list(dict.fromkeys([given] if isinstance(given, str) else given))
    choices = ", ".join(POLICIES)
    faults = [
        Fault("policy", f"is {quoted(name)}, but must be one of {choices}")
        for name in names
        if name not in POLICIES
    ]
    if not names:
        faults.append(Fault("policies", f"is empty, but must name some of {choices}"))
    if "fixed" in names and placement is None:
        faults.append(Fault('the policy "fixed"', "needs a plan to hold"))
    if "fixed" not in names and placement is not None:
        faults.append(Fault("the plan", 'is only for the policy "fixed", which was not asked for'))
    raise_if_any(faults)
    return [policy for name in names for policy in POLICIES if policy == name]


def _option_faults(skip: int, options: Options) -> Iterator[Fault]:
    if not isinstance(skip, int) or skip < 0:
        yield Fault("skip", f"is {quoted(skip)}, but must be a whole number, 0 or more")
    if options.start is not None:
        yield Fault("start", "does not go with a replay, where each plan starts from the one before")


def _skip_faults(scenario: Scenario, skip: int) -> Iterator[Fault]:
    windows, length = scenario.requests.windows, window_name(scenario.requests.seconds)
    if skip >= (spanned := windows[-1].number - windows[0].number + 1):
        yield Fault("skip", f"is {skip}, but the trace spans only {counted(spanned, 'window')} of {length}")


def _placement_faults(scenario: Scenario, placement: Placement) -> Iterator[Fault]:
    if not placement:
        return
    raise_if_any(scenario.caches.unknown(placement, "placement"))
    topology, bits = scenario.topology, scenario.as_bits(placement)
    for cache, name in enumerate(scenario.caches.ids):
        held, capacity = topology.size[held_by(bits, cache)].sum(), topology.capacity[cache]
        if held > capacity * (1 + SIZE_ALLOWANCE):
            cause = (
                f"holds {figure(held)} by the trace's sizes, but the cache's capacity is {figure(capacity)}"
            )
            yield Fault(place("placement", name), cause)
