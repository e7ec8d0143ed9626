"""The commands that report on a plan, from files or from a job of a service."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer

from cacheplace.client import Client
from cacheplace.errors import Fault, InvalidInputError
from cacheplace.reports import (
    CachePlan,
    Changes,
    DiskRanking,
    Explanation,
    Failures,
    Report,
    Routing,
    Summary,
)
from cacheplace.wording import counted
from cacheplace_app.cli.output.reports import ROWS_SHOWN, choose_format, print_report
from cacheplace_app.cli.output.terminal import print_message
from cacheplace_app.cli.plans import CurrentFlag, SavedPlan, read_instance, read_plan, validate_instance
from cacheplace_app.cli.remote import UrlFlag, connect
from cacheplace_app.cli.settings import typed

if TYPE_CHECKING:
    from cacheplace.analysis.plan import Plan

INFEASIBLE = 1  # This is the exit status of `evaluate` for a placement that breaks a rule.

ReportSource: TypeAlias = "Plan | _JobPlan"

_INSTANCE = typer.Argument(help="The instance: JSON, gzipped or not, or .npz; - is standard input.")
_PLAN = typer.Argument(help="A result that solve --output saved, or a placement.")
InstanceFile = Annotated[Path | None, _INSTANCE]
PlanFile = Annotated[Path | None, _PLAN]
JobFlag = Annotated[
    str | None, typer.Option(metavar="ID", help="A job of the service, in place of the files.")
]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print the whole report as JSON.")]
CsvFlag = Annotated[
    bool, typer.Option("--csv", help="Print every row as CSV, safe to open in a spreadsheet.")
]


def changes(
    context: typer.Context,
    instance: InstanceFile = None,
    plan: PlanFile = None,
    cache: Annotated[str | None, typer.Option(metavar="ID", help="Only this cache.")] = None,
    current: CurrentFlag = None,
    job: JobFlag = None,
    url: UrlFlag = None,
    json: JsonFlag = False,
    csv: CsvFlag = False,
) -> None:
    """List what each cache fetches and evicts, the most valuable first."""
    output_format = choose_format(json=json, csv=csv)
    with open_plan(context, instance, plan, current, job, url) as source:
        print_report(source.changes(cache=cache), output_format)


def routing(
    context: typer.Context,
    instance: InstanceFile = None,
    plan: PlanFile = None,
    client: Annotated[str | None, typer.Option(metavar="ID", help="Only this client.")] = None,
    object: Annotated[str | None, typer.Option(metavar="ID", help="Only this object.")] = None,
    current: CurrentFlag = None,
    job: JobFlag = None,
    url: UrlFlag = None,
    json: JsonFlag = False,
    csv: CsvFlag = False,
) -> None:
    """List where each client gets each object, and where it falls back."""
    output_format = choose_format(json=json, csv=csv)
    limit = ROWS_SHOWN if output_format == "table" else None
    with open_plan(context, instance, plan, current, job, url) as source:
        print_report(source.routing(client=client, object=object, limit=limit), output_format)


def why(
    context: typer.Context,
    object: Annotated[str, typer.Option(metavar="ID", help="The object to explain.")],
    instance: InstanceFile = None,
    plan: PlanFile = None,
    current: CurrentFlag = None,
    job: JobFlag = None,
    url: UrlFlag = None,
    json: JsonFlag = False,
    csv: CsvFlag = False,
) -> None:
    """Explain where an object is, and why it is nowhere else."""
    output_format = choose_format(json=json, csv=csv)
    with open_plan(context, instance, plan, current, job, url) as source:
        print_report(source.why(object=object), output_format)


def _plain_report_command(
    report: Callable[[ReportSource], Report[Any]], description: str
) -> Callable[..., None]:
    """Return the command for a report that takes no arguments, with `description` as its help text."""

    def command(
        context: typer.Context,
        instance: InstanceFile = None,
        plan: PlanFile = None,
        current: CurrentFlag = None,
        job: JobFlag = None,
        url: UrlFlag = None,
        json: JsonFlag = False,
        csv: CsvFlag = False,
    ) -> None:
        output_format = choose_format(json=json, csv=csv)
        with open_plan(context, instance, plan, current, job, url) as source:
            print_report(report(source), output_format)

    command.__doc__ = description
    return command


summary = _plain_report_command(
    lambda source: source.summary(), "Show what a plan costs, who serves the requests, and each cache's load."
)
failures = _plain_report_command(
    lambda source: source.failures(), "Show what the loss of each cache would cost."
)
disk = _plain_report_command(
    lambda source: source.disk(), "Rank the caches by what more disk or bandwidth is worth."
)


def evaluate(
    instance: Annotated[Path, _INSTANCE],
    plan: Annotated[Path, _PLAN],
    current: CurrentFlag = None,
    url: UrlFlag = None,
    json: JsonFlag = False,
    csv: CsvFlag = False,
) -> None:
    """Measure a placement without solving. If it breaks a rule, the exit status is 1."""
    output_format = choose_format(json=json, csv=csv)
    if url is None:
        evaluation = _from_files(instance, plan, current).evaluation()
    else:
        with connect(url) as client:
            evaluation = client.evaluate(
                read_instance(instance, current, to_send=True), read_plan(plan).placement
            )
    print_report(evaluation, output_format)
    if not evaluation.feasible:
        first = evaluation.violations[0]
        count = counted(evaluation.violation_count, "violation")
        print_message(f"infeasible, with {count}; the first: {first.detail}")
        raise typer.Exit(INFEASIBLE)


# The help lists the commands in this order.
COMMANDS: dict[str, Callable[..., None]] = {
    "summary": summary,
    "changes": changes,
    "routing": routing,
    "failures": failures,
    "why": why,
    "disk": disk,
    "evaluate": evaluate,
}


class _JobPlan:
    """The plan of a job on a service, with the methods of `Plan` that the commands call."""

    def __init__(self, client: Client, job: str) -> None:
        self._client = client
        self._job = job

    def summary(self) -> Summary:
        return self._client.summary(self._job)

    def changes(self, cache: str | None) -> Changes:
        return self._client.changes(self._job, cache)

    def routing(self, client: str | None, object: str | None, limit: int | None) -> Routing:
        return self._client.routing(self._job, client, object, limit=limit)

    def failures(self) -> Failures:
        return self._client.failures(self._job)

    def why(self, object: str) -> Explanation:
        return self._client.why(self._job, object)

    def disk(self) -> DiskRanking:
        return self._client.disk(self._job)

    def cache_plan(self, cache: str) -> CachePlan:
        return self._client.cache_plan(self._job, cache)


@contextmanager
def open_plan(
    context: typer.Context,
    instance: Path | None,
    plan: Path | SavedPlan | None,
    current: Path | None,
    job: str | None,
    url: str | None,
) -> Iterator[ReportSource]:
    """Yield the plan in the files or in the job. Flags that mix the two are rejected."""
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
        yield _JobPlan(client, job)


def _from_files(instance: Path, plan: Path | SavedPlan, current: Path | None) -> "Plan":
    from cacheplace.analysis.plan import Plan
    from cacheplace.inputs.building import build_problem

    saved = read_plan(plan) if isinstance(plan, Path) else plan
    return Plan(build_problem(validate_instance(read_instance(instance, current))), saved.placement, saved)
