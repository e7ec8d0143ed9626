"""Compile the kernels, or load them from disk, before any clock starts."""

from functools import cache

import numpy as np

from cacheplace.inputs.building import build_problem
from cacheplace.optimize.game.play import Game, Player
from cacheplace.optimize.methods.auction.method import auction
from cacheplace.optimize.methods.auction.packing import repack
from cacheplace.optimize.methods.auction.repair import make_fit
from cacheplace.optimize.methods.auction.warm_start import implied_prices
from cacheplace.optimize.methods.glauber.annealer import Annealer
from cacheplace.optimize.methods.glauber.fixed_beta import Steady
from cacheplace.optimize.result import report
from cacheplace.optimize.state.context import start_run
from cacheplace.schema import Cache, Instance, Options


@cache
def warm_up() -> None:
    """Take a small problem through every kernel. The first time on a machine takes about a minute."""
    rng = np.random.default_rng(0)
    instance = Instance(
        caches=[Cache(id=str(cache), capacity=2) for cache in range(5)],
        access_cost=rng.uniform(1, 2, (5, 5)).tolist(),
        origin_cost=3,
        demand={str(client): {str(obj): 1.0 + obj % 2 for obj in range(8)} for client in range(5)},
    )
    problem = build_problem(instance)
    with start_run(problem.model, Options(time_limit=1e6), threads=1) as run:
        steps = auction(run)
        while not run.stop.iterations:
            next(steps)
        make_fit(run, problem.model.pinned | 1, run.best.prices)
        repack(run, problem.model.pinned.copy())
        list(Annealer(run).iterate())
        list(Steady(run, 1.0).iterate())
        implied_prices(run, problem.model.pinned | 1)
        report(problem, run)
    Game(instance).best_response({}, Player("0"))
