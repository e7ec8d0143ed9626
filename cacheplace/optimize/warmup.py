"""Compile the kernels, or load them from disk, before any clock starts."""

from functools import cache

import numpy as np

from cacheplace.inputs.building import build_problem
from cacheplace.optimize.game.play import Game, Player
from cacheplace.optimize.methods.auction.method import Auction
from cacheplace.optimize.methods.auction.packing import repack
from cacheplace.optimize.methods.auction.repair import make_fit
from cacheplace.optimize.methods.auction.warm_start import implied_prices
from cacheplace.optimize.methods.glauber.annealer import Annealer
from cacheplace.optimize.methods.glauber.fixed_beta import FixedBetaChain
from cacheplace.optimize.result import finalize
from cacheplace.optimize.state.context import start_solve
from cacheplace.schema import Cache, Instance, Options

# Compiling must not use up the time limit, or the later kernels would be skipped.
AMPLE_SECONDS = 1e6


@cache
def warm_up() -> None:
    """Take a small problem through the solver's kernels. The first time on a machine takes about a minute."""
    rng = np.random.default_rng(0)
    instance = Instance(
        caches=[Cache(id=str(cache), capacity=2) for cache in range(5)],
        access_cost=rng.uniform(1, 2, (5, 5)).tolist(),
        origin_cost=3,
        demand={str(client): {str(obj): 1.0 + obj % 2 for obj in range(8)} for client in range(5)},
    )
    problem = build_problem(instance)
    every_object_in_one_cache = problem.data.pinned | 1
    with start_solve(problem.data, Options(time_limit=AMPLE_SECONDS), threads=1) as context:
        list(Auction(context).iterate())
        make_fit(context, every_object_in_one_cache, context.incumbent.prices)
        repack(context, problem.data.pinned.copy())
        list(Annealer(context).iterate())
        list(FixedBetaChain(context, 1.0).iterate())
        implied_prices(context, every_object_in_one_cache)
        finalize(problem, context)
    Game(instance).best_response({}, Player("0"))
