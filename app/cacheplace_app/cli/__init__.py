"""The `cacheplace` command. Each subcommand imports what is slow only once it runs."""

import io
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from cacheplace.errors import CacheplaceError, InvalidInputError
from cacheplace.inputs.memory import rejecting_memory_errors
from cacheplace_app.cli.commands import (
    forecast,
    import_tables,
    logs,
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
cli.command()(solve.solve)
cli.command()(verify.verify)
cli.command("import")(import_tables.import_tables)
cli.command()(logs.logs)
for on_trace in (replay.replay, plan.plan, forecast.forecast):
    cli.command(rich_help_panel="From a trace or access logs")(on_trace)
for name, command in reports.COMMANDS.items():
    cli.command(name, rich_help_panel="Reports on a plan")(command)
cli.command()(serve.serve)
cli.command()(worker.worker)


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
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A character that the terminal's encoding lacks is escaped, so that the summary is still printed.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with rejecting_memory_errors():
            cli(prog_name="cacheplace")
    except CacheplaceError as error:
        print_message(f"error: {error}")
        sys.exit(BAD_INPUT if isinstance(error, InvalidInputError) else FAILED)
