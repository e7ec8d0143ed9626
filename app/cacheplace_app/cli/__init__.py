"""The `cacheplace` command. Each subcommand imports what is slow only once it runs."""

import atexit
import gc
import io
import sys
from importlib.metadata import version
from typing import Annotated, Any

import typer

from cacheplace.errors import CacheplaceError, InvalidInputError
from cacheplace.inputs.memory import rejecting_memory_errors
from cacheplace_app.cli.commands import (
    edge,
    forecast,
    import_tables,
    logs,
    peers,
    plan,
    replay,
    reports,
    serve,
    solve,
    verify,
    worker,
)
from cacheplace_app.cli.output.terminal import print_message

FAILED = 1
BAD_INPUT = 2  # typer exits with the same status for a bad flag.

cli = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
# The help lists the tasks, and their commands, in this order.
_TASKS: dict[str, dict[str, Any]] = {
    "Plan from access logs": {
        "replay": replay.replay,
        "plan": plan.plan,
        "forecast": forecast.forecast,
        "logs": logs.logs,
    },
    "Solve an instance": {
        "import": import_tables.import_tables,
        "solve": solve.solve,
        "verify": verify.verify,
    },
    "Report on a plan": reports.COMMANDS,
    "Let caches plan among themselves": {"split": peers.split, "peer": peers.peer},
    "Run the service": {"serve": serve.serve, "worker": worker.worker},
}
for task, members in _TASKS.items():
    for name, command in members.items():
        cli.command(name, rich_help_panel=task)(command)
cli.add_typer(edge.edge, name="edge", rich_help_panel="Put a plan on real caches")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cacheplace {version('cacheplace')}")
        raise typer.Exit


@cli.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Decide which objects go in which caches, with a proof of how good the plan is."""


def main() -> None:
    """Run the command. An expected error becomes one line on standard error, and an exit status."""
    # To collect numba's objects as Python exits would take a quarter of a small solve's time.
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A character that the terminal's encoding lacks is escaped, so that the summary is still printed.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with rejecting_memory_errors():
            cli(prog_name="cacheplace")
    except CacheplaceError as error:
        print_message(f"error: {error}")
        sys.exit(BAD_INPUT if isinstance(error, InvalidInputError) else FAILED)
