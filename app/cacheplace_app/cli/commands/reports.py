"""The commands that report on a plan, from files or from a job of a service."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from cacheplace.client import Client
from cacheplace.errors import Fault, InvalidInputError
from cacheplace.wording import counted
from cacheplace_app.cli.output.reports import ROWS_SHOWN, choose_form, print_report
from cacheplace_app.cli.output.terminal import tell
from cacheplace_app.cli.plans import Current, checked, read_instance, read_plan
from cacheplace_app.cli.remote import Url, connect
from cacheplace_app.cli.settings import typed

if TYPE_CHECKING:
    from cacheplace.analysis.plan import Plan

INFEASIBLE = 1

_INSTANCE = typer.Argument(help="The instance: JSON, gzipped or not, or .npz; - is standard input.")
_PLAN = typer.Argument(help="A result that solve --output saved, or a placement.")
InstanceFile = Annotated[Path | None, _INSTANCE]
PlanFile = Annotated[Path | None, _PLAN]
Job = Annotated[str | None, typer.Option(metavar="ID", help="A job of the service, in place of the files.")]
Json = Annotated[bool, typer.Option("--json", help="Print the whole report as JSON.")]
Csv = Annotated[bool, typer.Option("--csv", help="Print every row as CSV, safe to open in a spreadsheet.")]


def changes(
    context: typer.Context,
    instance: InstanceFile = None,
    plan: PlanFile = None,
    cache: Annotated[str | None, typer.Option(metavar="ID", help="Only this cache.")] = None,
    current: Current = None,
    job: Job = None,
    url: Url = None,
    json: Json = False,
    csv: Csv = False,
) -> None:
    """List what each cache fetches and evicts, the most valuable first."""
    form = choose_form(json=json, csv=csv)
    with _opened(context, instance, plan, current, job, url) as source:
        print_report(source.changes(cache=cache), form)


def routing(
    context: typer.Context,
    instance: InstanceFile = None,
    plan: PlanFile = None,
    client: Annotated[str | None, typer.Option(metavar="ID", help="Only this client.")] = None,
    object: Annotated[str | None, typer.Option(metavar="ID", help="Only this object.")] = None,
    current: Current = None,
    job: Job = None,
    url: Url = None,
    json: Json = False,
    csv: Csv = False,
) -> None:
    """List where each client gets each object, and where it falls back."""
    form = choose_form(json=json, csv=csv)
    limit = ROWS_SHOWN if form == "table" else None
    with _opened(context, instance, plan, current, job, url) as source:
        print_report(source.routing(client=client, object=object, limit=limit), form)


def why(
    context: typer.Context,
    object: Annotated[str, typer.Option(metavar="ID", help="The object to explain.")],
    instance: InstanceFile = None,
    plan: PlanFile = None,
    current: Current = None,
    job: Job = None,
    url: Url = None,
    json: Json = False,
    csv: Csv = False,
) -> None:
    """Explain where an object is, and why it is nowhere else."""
    form = choose_form(json=json, csv=csv)
    with _opened(context, instance, plan, current, job, url) as source:
        print_report(source.why(object=object), form)


def _unfiltered(report: str, description: str) -> Any:
    """The command for a method of `Plan` that takes no arguments."""

    def command(
        context: typer.Context,
        instance: InstanceFile = None,
        plan: PlanFile = None,
        current: Current = None,
        job: Job = None,
        url: Url = None,
        json: Json = False,
        csv: Csv = False,
    ) -> None:
        form = choose_form(json=json, csv=csv)
        with _opened(context, instance, plan, current, job, url) as source:
            print_report(getattr(source, report)(), form)

    command.__doc__ = description
    return command


summary = _unfiltered("summary", "Show what a plan costs, who serves the requests, and each cache's load.")
failures = _unfiltered("failures", "Show what the loss of each cache would cost.")
disk = _unfiltered("disk", "Rank the caches by what more capacity is worth.")


def evaluate(
    instance: Annotated[Path, _INSTANCE],
    plan: Annotated[Path, _PLAN],
    current: Current = None,
    url: Url = None,
    json: Json = False,
    csv: Csv = False,
) -> None:
    """Measure a placement without solving. If it breaks a rule, the exit status is 1."""
    form = choose_form(json=json, csv=csv)
    if url is None:
        evaluation = _from_files(instance, plan, current).evaluation()
    else:
        with connect(url) as client:
            evaluation = client.evaluate(read_instance(instance, current), read_plan(plan).placement)
    print_report(evaluation, form)
    if not evaluation.feasible:
        first, count = evaluation.violations[0], counted(evaluation.violation_count, "violation")
        tell(f"infeasible, with {count}; the first: {first.detail}")
        raise typer.Exit(INFEASIBLE)


class _JobPlan:
    """A job's plan. The client's reports are those of `Plan`, with the job's id in front."""

    def __init__(self, client: Client, job: str) -> None:
        self._client, self._job = client, job

    def __getattr__(self, report: str) -> Any:
        return partial(getattr(self._client, report), self._job)


@contextmanager
def _opened(
    context: typer.Context,
    instance: Path | None,
    plan: Path | None,
    current: Path | None,
    job: str | None,
    url: str | None,
) -> Iterator["Plan"]:
    if job is None:
        if typed(context, "url"):
            raise InvalidInputError([Fault("--url", "needs --job: files are read in this process")])
        if instance is None or plan is None:
            raise InvalidInputError([Fault("the command", "needs an instance and a plan, or --job")])
        yield _from_files(instance, plan, current)
        return
    if instance or current:
        raise InvalidInputError([Fault("--job", "does not go with files: a job has its own instance")])
    if url is None:
        raise InvalidInputError([Fault("--job", "needs --url, or CACHEPLACE_URL")])
    with connect(url) as client:
        yield cast("Plan", _JobPlan(client, job))


def _from_files(instance: Path, plan: Path, current: Path | None) -> "Plan":
    from cacheplace.analysis.plan import Plan
    from cacheplace.inputs.building import build_problem

    saved = read_plan(plan)
    return Plan(build_problem(checked(read_instance(instance, current))), saved.placement, saved.prices)
