"""Load limits in a replay: what the requests make of them, and how a plan's routing is followed."""

import numpy as np

from cacheplace.analysis.limits import list_limit_uses
from cacheplace.analysis.plan import Plan
from cacheplace.arrays import Floats
from cacheplace.inputs.building import build_problem
from cacheplace.model.load_limits import LoadLimits
from cacheplace.model.problem import concatenated_ranges, pair_objects
from cacheplace.planning.instances import WindowInstance
from cacheplace.planning.network import Scenario
from cacheplace.reports.documents import LimitUse
from cacheplace.reports.traces import PolicyReplay
from cacheplace.schema import Result
from cacheplace.simulate.planned_routes import PlannedRoutes
from cacheplace.simulate.routing import ORIGIN
from cacheplace.simulate.simulation import LoadMeter


class _Meter:
    def __init__(self, scenario: Scenario) -> None:
        self._problem = scenario.problem
        self._limits = LoadLimits(scenario.problem.data)
        caches = np.arange(len(scenario.caches))
        self._routes = (scenario.site_client[:, None] * self._limits.sources + caches).ravel()
        self.cells = len(self._routes)

    def measure(self, traffic: Floats) -> list[LimitUse]:
        return list_limit_uses(self._problem, self._limits, self._limits.loads(self._routes, traffic))


def load_meter(scenario: Scenario) -> LoadMeter | None:
    """Return the meter of the network's load limits, or None if it has none."""
    return _Meter(scenario) if scenario.problem.data.layout.has_load_limits else None


def planned_routes(instance: WindowInstance, result: Result) -> PlannedRoutes | None:
    """Return the routing of a window's plan, or None if no load limit changes it."""
    scenario = instance.scenario
    if not scenario.problem.data.layout.has_load_limits:
        return None
    measured = Plan(build_problem(instance.for_solver()), result.placement or {}, result).measured
    if measured.limited is None:
        return None
    data, flows, topology = measured.data, measured.flows, scenario.topology
    clients = np.int64(len(data.origin))
    objects = scenario.objects.positions(measured.problem.object_ids)[pair_objects(data)[flows.pair]]
    keys = objects * clients + data.client[flows.pair]
    order = np.argsort(keys, kind="stable")
    wanted = topology.pair_object * clients + scenario.site_client[topology.pair_site]
    first, last = (np.searchsorted(keys[order], wanted, side) for side in ("left", "right"))
    own = order[concatenated_ranges(first, last)]
    source = np.where(flows.source[own] < measured.network.origin, flows.source[own], ORIGIN)
    indptr = np.r_[0, (last - first).cumsum()]
    return PlannedRoutes(indptr, source, flows.share[own], measured.toll[scenario.site_client])


def peak_use(figures: PolicyReplay) -> float | None:
    """Return the highest use of any limit above 0, or None if there is none."""
    return max((limit.use for limit in figures.limits if limit.use is not None), default=None)


def cost_within_limits(figures: PolicyReplay, origin_cost_of_traffic: float) -> float:
    """Return the mean cost, if the traffic above each limit had also cost so much for each unit.

    A replay does not enforce the limits, so its own cost would favour a policy that ignores them.
    """
    excess = sum(max(use.traffic - use.max_load, 0) for window in figures.windows for use in window.limits)
    return figures.mean_cost + excess * origin_cost_of_traffic / figures.requests
