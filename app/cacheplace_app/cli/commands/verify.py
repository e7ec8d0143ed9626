"""`cacheplace verify`, which checks a plan and its lower bound against a proof."""

from pathlib import Path
from typing import Annotated

import typer

import cacheplace
from cacheplace.reports import Verification
from cacheplace_app.cli.files import print_json, read_json
from cacheplace_app.cli.output.figures import amount, percent
from cacheplace_app.cli.output.terminal import print_message
from cacheplace_app.cli.plans import CurrentFlag, as_result, read_instance, validate_instance

NOT_BORNE_OUT = 1


def verify(
    instance: Annotated[Path, typer.Argument(help="The instance: JSON, gzipped or not, or .npz.")],
    plan: Annotated[Path, typer.Argument(help="The result that solve --output saved.")],
    proof: Annotated[Path, typer.Argument(help="The file that solve --proof wrote.")],
    current: CurrentFlag = None,
    json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Recompute a plan's feasibility, cost and lower bound from its proof. Exit with 1 if they are false."""
    checked = validate_instance(read_instance(instance, current))
    verification = cacheplace.verify(checked, as_result(read_json(plan)), proof)
    if json:
        print_json(verification)
    else:
        print(_describe(verification))
    for fault in verification.faults:
        print_message(f"not verified: {fault}")
    if verification.faults:
        raise typer.Exit(NOT_BORNE_OUT)


def _describe(verification: Verification) -> str:
    bound = f"No feasible plan costs less than {amount(verification.lower_bound)}"
    if verification.phi is None or verification.gap is None:
        return f"This plan is not feasible. {bound}."
    verdict = "" if verification.faults else "Verified. "
    cost, gap = amount(verification.phi), percent(verification.gap)
    return f"{verdict}This plan is feasible and costs {cost}. {bound}: the gap is {gap}."
