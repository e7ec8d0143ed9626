"""Decide which objects go in which caches, and prove how close to the best possible the plan is."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from cacheplace.errors import CacheplaceError, Fault, InvalidInputError, SolveError
from cacheplace.schema import Duals, Instance, Options, Progress, Result

if TYPE_CHECKING:
    from cacheplace.analysis.plan import evaluate
    from cacheplace.game.play import Game, Player
    from cacheplace.importers.logs.counting import count_logs
    from cacheplace.importers.logs.totals import LogCounts
    from cacheplace.importers.tables.assembly import read_tables
    from cacheplace.inputs.npz.instance import ArrayInstance
    from cacheplace.solution import Solution
    from cacheplace.solve import solve

__all__ = [
    "ArrayInstance",
    "CacheplaceError",
    "Duals",
    "Fault",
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
    "count_logs",
    "evaluate",
    "read_tables",
    "solve",
]

# These load NumPy, numba or the importers, which a program that only talks to a service should not wait for.
_ON_FIRST_USE = {
    "ArrayInstance": "inputs.npz.instance",
    "Game": "game.play",
    "LogCounts": "importers.logs.totals",
    "Player": "game.play",
    "Solution": "solution",
    "count_logs": "importers.logs.counting",
    "evaluate": "analysis.plan",
    "read_tables": "importers.tables.assembly",
    "solve": "solve",
}


class _Package(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name not in _ON_FIRST_USE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_ON_FIRST_USE[name]}"), name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_ON_FIRST_USE]

    def __setattr__(self, name: str, value: object) -> None:
        # Importing solve.py would put that module in the place of the function.
        if not (name in _ON_FIRST_USE and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
