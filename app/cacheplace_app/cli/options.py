"""The flags that say how and where to solve, and the `Options` that they give."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.inputs.reading import parse
from cacheplace.schema import Method, Options
from cacheplace_app.cli.plans import read_plan
from cacheplace_app.cli.remote import UrlFlag
from cacheplace_app.cli.settings import typed
from cacheplace_worker.environment import variable

StartFlag = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Start from this plan, and not from the current one.")
]
ProofFlag = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Record a proof for verify, and write it here.")
]


def _option(name: str, metavar: str, description: str | None = None, envvar: str | None = None) -> Any:
    """Return the flag for a field of `Options`, with that field's own description and default."""
    field = Options.model_fields[name]
    return typer.Option(
        metavar=metavar,
        help=description or field.description,
        envvar=envvar or variable(name),
        show_envvar=False,
        show_default=field.default is not None and str(field.default),
    )


@dataclass
class SolverFlags:
    """How and where to solve."""

    url: UrlFlag = None
    method: Annotated[str | None, _option("method", "NAME", f"One of {', '.join(get_args(Method))}.")] = None
    time_limit: Annotated[float | None, _option("time_limit", "SECONDS")] = None
    target_gap: Annotated[float | None, _option("target_gap", "FRACTION")] = None
    seed: Annotated[int | None, _option("seed", "N", "The seed of the random choices.")] = None
    max_iterations: Annotated[int | None, _option("max_iterations", "N")] = None
    beta: Annotated[
        float | None,
        typer.Option(
            metavar="NUMBER", envvar="CACHEPLACE_BETA", help="Run glauber at this β, and do not anneal."
        ),
    ] = None
    # CACHEPLACE_WORKERS is the number that `serve` starts.
    workers: Annotated[int | None, _option("workers", "N", envvar="CACHEPLACE_JOB_WORKERS")] = None
    threads: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, envvar="CACHEPLACE_THREADS", help="One for every core if left out."),
    ] = None


def read_options(context: typer.Context, start: Path | None = None) -> Options:
    """Return the options that `SolverFlags` and `ProofFlag` give. One that is left out keeps its default."""
    flags = context.params
    if flags["url"] and flags["threads"] and typed(context, "threads"):
        raise InvalidInputError([Fault("--threads", "does not go with --url: the service sets its own")])
    names = ("method", "time_limit", "target_gap", "seed", "max_iterations", "workers")
    given = {name: flags[name] for name in names if flags[name] is not None}
    if flags["beta"] is not None:
        given = {"method": "glauber", "glauber": {"beta": flags["beta"]}} | given
    if flags.get("proof"):
        given["proof"] = True
    if start is not None:
        given["start"] = read_plan(start).placement
    return parse(Options, given)
