"""Decide which objects go in which caches, and prove how close to the best possible the plan is."""

from importlib import import_module
from typing import TYPE_CHECKING

from cacheplace.errors import CacheplaceError, Fault, InvalidInputError, SolveError
from cacheplace.schema import Duals, Instance, Options, Progress, Result

if TYPE_CHECKING:
    from cacheplace.analysis.plan import evaluate
    from cacheplace.demand.forecasting import forecast
    from cacheplace.demand.trace import Trace
    from cacheplace.importers.logs.counting import count_logs
    from cacheplace.importers.logs.reader import FormatReport
    from cacheplace.importers.logs.totals import LogCounts
    from cacheplace.importers.tables.assembly import read_tables
    from cacheplace.inputs.npz.instance import ArrayInstance
    from cacheplace.optimize.driver import solve
    from cacheplace.optimize.game.play import Game, Player
    from cacheplace.optimize.solution import Solution
    from cacheplace.planning.plan import WindowPlan, plan
    from cacheplace.planning.replay import replay
    from cacheplace.verification.verify import verify

__all__ = [
    "ArrayInstance",
    "CacheplaceError",
    "Duals",
    "Fault",
    "FormatReport",
    "Game",
    "Instance",
    "InvalidInputError",
    "LogCounts",
    "Options",
    "Player",
    "Progress",
    "Result",
    "Solution",
    "SolveError",
    "Trace",
    "WindowPlan",
    "count_logs",
    "evaluate",
    "forecast",
    "plan",
    "read_tables",
    "replay",
    "solve",
    "verify",
]

# These load NumPy, numba or the importers, which a program that only talks to a service should not wait for.
_ON_FIRST_USE = {
    "ArrayInstance": "inputs.npz.instance",
    "FormatReport": "importers.logs.reader",
    "Game": "optimize.game.play",
    "LogCounts": "importers.logs.totals",
    "Player": "optimize.game.play",
    "Solution": "optimize.solution",
    "Trace": "demand.trace",
    "WindowPlan": "planning.plan",
    "count_logs": "importers.logs.counting",
    "evaluate": "analysis.plan",
    "forecast": "demand.forecasting",
    "plan": "planning.plan",
    "read_tables": "importers.tables.assembly",
    "replay": "planning.replay",
    "solve": "optimize.driver",
    "verify": "verification.verify",
}


def __getattr__(name: str) -> object:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_ON_FIRST_USE[name]}"), name)


def __dir__() -> list[str]:
    return [*globals(), *_ON_FIRST_USE]
