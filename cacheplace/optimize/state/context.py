"""What the methods of one solve share."""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.kernels.threads import Team, available_cores
from cacheplace.model.problem import Model
from cacheplace.model.resources import Resources
from cacheplace.optimize.state.costs import lay_out_costs
from cacheplace.optimize.state.glauber_stats import Tally
from cacheplace.optimize.state.incumbent import Best
from cacheplace.optimize.state.stopping import OPTIMAL_GAP, Stop
from cacheplace.optimize.subproblem.workspace import new_desk
from cacheplace.schema import Options, Progress

Steps = Generator[None, None, None]

MOST_PARTS = 16
OBJECTS_IN_A_PART = 4000


class Run:
    def __init__(self, model: Model, options: Options, stop: Stop, team: Team) -> None:
        self.model, self.options, self.stop, self.team = model, options, stop, team
        self.method: str = options.method
        self.tally: Tally | None = None
        # Whether there are prices to report, and a placement that has had the good of them.
        self.ripe = False
        self.rng = np.random.default_rng(options.seed)
        self.costs = lay_out_costs(model)
        self.resources = Resources(model)
        self.desks = [new_desk(model, self.costs, len(self.resources.limit)) for _ in range(team.size)]
        self.best = Best(model, len(self.resources.limit))
        # Work whose outcome depends on how it is split is split the same way for any number of threads.
        self.parts = min(MOST_PARTS, 2 * (len(model.size) // (2 * OBJECTS_IN_A_PART))) or 1
        self.least_rent = 1e-3 * self.costs.scale * (float(model.rate.sum()) or 1)

    def is_over(self) -> bool:
        """A gap short of optimal counts only once the run is ripe."""
        gap = self.best.gap
        return self.stop.check(gap if self.ripe or gap <= OPTIMAL_GAP else math.inf)

    def level(self, prices: Floats) -> float:
        return mean_price(prices, self.resources.limit, self.least_rent)


def mean_price(prices: Floats, limit: Floats, least_rent: float) -> float:
    """Of a unit of room, as a scale for steps: above 0 even when room is free."""
    return max(float((prices * limit).sum()), least_rent) / (float(limit.sum()) or 1)


@contextmanager
def start_run(
    model: Model,
    options: Options,
    cancelled: Callable[[], bool] | None = None,
    threads: int | None = None,
    seconds: float | None = None,
) -> Iterator[Run]:
    """Start the clock and the threads. Without `seconds`, the time limit less the time to report."""
    with (
        Stop(options, seconds_to_search(model, options) if seconds is None else seconds, cancelled) as stop,
        Team(threads or available_cores(), model.first_pair, stop.flag) as team,
    ):
        yield Run(model, options, stop, team)


def follow(run: Run, steps: Steps, on_progress: Callable[[Progress], None] | None) -> None:
    """Take a method's steps until the run is over."""
    best = run.best
    with closing(steps):
        for _ in steps:
            if on_progress is not None and best.placement is not None:
                seconds = run.stop.seconds
                on_progress(
                    Progress(phi=best.phi, lower_bound=best.lower_bound, gap=best.gap, seconds=seconds)
                )
            if run.is_over():
                return


def seconds_to_search(model: Model, options: Options) -> float:
    """On a large instance, some are set aside for the last bound, the certificate and the equilibrium."""
    seconds = len(model.capacity) * (4e-10 * len(model.rate) + 1.5e-8 * len(model.size))
    return options.time_limit - min(max(seconds - 0.3, 0), options.time_limit / 2)
