"""The API's heavy work, as functions from bytes to bytes, so that another process can do it."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, Literal

from pydantic import BaseModel
from pydantic_core import to_json

from cacheplace.analysis.plan import Plan, checked_placement
from cacheplace.errors import Fault, InvalidInputError, TooLargeError
from cacheplace.inputs.building import build_problem
from cacheplace.inputs.json_arrays.documents import Request, decode_request, validate_request
from cacheplace.inputs.npz import OPTIONS, PLACEMENT
from cacheplace.inputs.npz.files import as_bytes
from cacheplace.inputs.npz.instance import ArrayInstance
from cacheplace.inputs.reading import validate
from cacheplace.model.archive import pack, unpack
from cacheplace.model.duals import DualValues, dual_arrays, name_duals
from cacheplace.model.problem import Problem
from cacheplace.reports import Evaluation, Report, Routing
from cacheplace.schema import EvaluateRequest, Instance, Options, Placement, PlanPrices, SolveRequest
from cacheplace_app.api.limits import Limits
from cacheplace_app.api.offload.counting import check_instance_size
from cacheplace_app.api.offload.uploads import read_upload

# A task that is a generator can let go of its arguments while it works.
Task = Callable[..., Iterable[bytes]]
ReportName = Literal["changes", "routing", "summary", "failures", "why", "disk", "cache_plan"]

# The errors that a task may raise in another process, by the name under which they come back.
INPUT_ERRORS = {kind.__name__: kind for kind in (InvalidInputError, TooLargeError)}
REPORTS: Mapping[ReportName, Callable[..., Report[Any]]] = {
    "changes": Plan.changes,
    "routing": Plan.routing,
    "summary": Plan.summary,
    "failures": Plan.failures,
    "why": Plan.why,
    "disk": Plan.disk,
    "cache_plan": Plan.cache_plan,
}
# The most routes in one answer, all of which is built in memory.
MAX_ROUTES = 200_000


class ReportRequest(BaseModel):
    """Which report to make, the arguments of its method of `Plan`, and the format of the answer."""

    report: ReportName
    arguments: dict[str, Any]
    format: str


def read_request(body: bytes, limits_json: bytes) -> list[bytes]:
    """Return a JSON request's options as JSON, and its packed problem."""
    limits = Limits.model_validate_json(limits_json)
    request = _parse_within_limits(limits, SolveRequest, body)
    options, problem = _build_job(limits, request.instance, request)
    return [options, pack(problem)]


def read_npz_request(body: bytes, limits_json: bytes) -> Iterator[bytes]:
    """Yield a `.npz` request's options as JSON, and its packed problem."""
    limits = Limits.model_validate_json(limits_json)
    instance, document = read_upload(body, limits, OPTIONS)
    del body  # The body, the arrays, the problem and its archive may each take a gigabyte.
    options, problem = _build_job(limits, instance, validate(Options, document))
    del instance
    yield from (options, pack(problem))


def write_duals(problem: bytes, values: bytes) -> list[bytes]:
    """Return the `Duals` document as JSON."""
    return [to_json(name_duals(unpack(Problem, problem), unpack(DualValues, values)))]


def write_npz_duals(problem: bytes, values: bytes) -> list[bytes]:
    """Return the duals as a `.npz` file."""
    return [as_bytes(dual_arrays(unpack(Problem, problem), unpack(DualValues, values)))]


def write_report(request_json: bytes, problem: bytes, placement: bytes, prices: bytes) -> list[bytes]:
    """Return the answer to a `ReportRequest` about a job's plan."""
    request = ReportRequest.model_validate_json(request_json)
    plan = Plan(unpack(Problem, problem), json.loads(placement), PlanPrices.model_validate_json(prices))
    if request.report == "routing" and request.arguments["limit"] is None:
        report: Report[Any] = _all_routes(plan, request.arguments)
    else:
        report = REPORTS[request.report](plan, **request.arguments)
    return [_format_report(report, request.format)]


def write_evaluation(body: bytes, limits_json: bytes, format: bytes) -> list[bytes]:
    """Return the answer to an `EvaluateRequest` in JSON."""
    limits = Limits.model_validate_json(limits_json)
    request = _parse_within_limits(limits, EvaluateRequest, body)
    return [_format_report(_evaluate(limits, request.instance, request.placement), format.decode())]


def write_npz_evaluation(body: bytes, limits_json: bytes, format: bytes) -> list[bytes]:
    """Return the evaluation of the placement in a `.npz` request."""
    limits = Limits.model_validate_json(limits_json)
    instance, placement = read_upload(body, limits, PLACEMENT)
    return [_format_report(_evaluate(limits, instance, checked_placement(placement)), format.decode())]


# The tasks that another process can run, by the name under which they are sent to it.
TASKS: Mapping[str, Task] = {
    "read_request": read_request,
    "read_npz_request": read_npz_request,
    "write_duals": write_duals,
    "write_npz_duals": write_npz_duals,
    "write_report": write_report,
    "write_evaluation": write_evaluation,
    "write_npz_evaluation": write_npz_evaluation,
}


def _build_job(limits: Limits, instance: Instance | ArrayInstance, options: Options) -> tuple[bytes, Problem]:
    """Return the options as JSON, and the problem. `start` is large, so it goes with the problem."""
    if "time_limit" not in options.model_fields_set:
        options.time_limit = min(options.time_limit, limits.max_time_limit)
    limits.check_time_limit(options.time_limit)
    problem = build_problem(instance, options.start)
    limits.check_problem(problem)
    return to_json(options, exclude={"instance", "start"}), problem


def _evaluate(limits: Limits, instance: Instance | ArrayInstance, placement: Placement) -> Evaluation:
    limits.check_ids("object", chain.from_iterable(placement.values()))
    problem = build_problem(instance)
    limits.check_problem(problem)
    return Plan(problem, placement).evaluation()


def _parse_within_limits(limits: Limits, model: type[Request], body: bytes) -> Request:
    """Return the validated request. Each check comes before the step whose cost it bounds."""
    limits.check_nesting(body)
    document = decode_request(body)
    if isinstance(document, dict):
        check_instance_size(limits, document.get("instance"))
    return validate_request(model, document)


def _all_routes(plan: Plan, arguments: dict[str, Any]) -> Routing:
    """Return every route, or reject the request if they exceed a page. CSV that was cut short looks whole."""
    page: dict[str, Any] = arguments | {"limit": MAX_ROUTES}
    routing = plan.routing(**page)
    if routing.offset + MAX_ROUTES < routing.total:
        cause = f"is required: there are {routing.total:,} routes, and a page holds at most {MAX_ROUTES:,}"
        raise InvalidInputError([Fault('the query parameter "limit"', cause)])
    return routing


def _format_report(report: Report[Any], format: str) -> bytes:
    return report.csv().encode() if format == "csv" else to_json(report)
