"""The API's heavy work, as functions from bytes to bytes, so that another process can do it."""

import json
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, Literal

from pydantic import BaseModel
from pydantic_core import to_json

from cacheplace.analysis.plan import Plan, checked_placement
from cacheplace.errors import Fault, InvalidInputError, TooLargeError
from cacheplace.inputs.building import build_problem
from cacheplace.inputs.limits import Limits
from cacheplace.inputs.npz import OPTIONS, PLACEMENT
from cacheplace.inputs.npz.files import as_bytes
from cacheplace.inputs.npz.instance import ArrayInstance
from cacheplace.inputs.reading import Document, decode, validate
from cacheplace.model.archive import pack, unpack
from cacheplace.model.duals import DualValues, dual_arrays, name_duals
from cacheplace.model.problem import Problem
from cacheplace.reports import Evaluation, Report, Routing
from cacheplace.schema import EvaluateRequest, Instance, Options, Placement, SolveRequest
from cacheplace_app.api.offload.uploads import read_upload

# A chore that is a generator can let go of its arguments while it works.
Chore = Callable[..., Iterable[bytes]]
ReportName = Literal["changes", "routing", "summary", "failures", "why", "disk"]

REFUSALS = {kind.__name__: kind for kind in (InvalidInputError, TooLargeError)}
# In one answer, all of which is built in memory.
MOST_ROUTES = 200_000


class Question(BaseModel):
    """A method of `Plan`, its arguments, and the format of the answer."""

    report: ReportName
    arguments: dict[str, Any]
    format: str


def read_request(body: bytes, limits_json: bytes) -> list[bytes]:
    """A request's options as JSON, and its packed problem."""
    limits = Limits.model_validate_json(limits_json)
    request = _parse_within(limits, SolveRequest, body)
    options, problem = _admit(limits, request.instance, request)
    return [options, pack(problem)]


def read_npz_request(body: bytes, limits_json: bytes) -> Iterator[bytes]:
    """The same for a `.npz` body."""
    limits = Limits.model_validate_json(limits_json)
    instance, document = read_upload(body, limits, OPTIONS)
    del body  # The body, the arrays, the problem and its archive may each take a gigabyte.
    options, problem = _admit(limits, instance, validate(Options, document))
    del instance
    yield from (options, pack(problem))


def write_duals(problem: bytes, values: bytes) -> list[bytes]:
    """The `Duals` document as JSON."""
    return [to_json(name_duals(unpack(Problem, problem), unpack(DualValues, values)))]


def write_npz_duals(problem: bytes, values: bytes) -> list[bytes]:
    """The duals as a `.npz` file."""
    return [as_bytes(dual_arrays(unpack(Problem, problem), unpack(DualValues, values)))]


def write_report(asked: bytes, problem: bytes, placement: bytes, prices: bytes) -> list[bytes]:
    """The answer to a `Question` about a job's plan."""
    question = Question.model_validate_json(asked)
    plan = Plan(unpack(Problem, problem), json.loads(placement), json.loads(prices))
    if question.report == "routing" and question.arguments["limit"] is None:
        report = _all_routes(plan, question.arguments)
    else:
        report = getattr(plan, question.report)(**question.arguments)
    return [_written(report, question.format)]


def write_evaluation(body: bytes, limits_json: bytes, format: bytes) -> list[bytes]:
    """The answer to an `EvaluateRequest`."""
    limits = Limits.model_validate_json(limits_json)
    request = _parse_within(limits, EvaluateRequest, body)
    return [_written(_evaluate(limits, request.instance, request.placement), format.decode())]


def write_npz_evaluation(body: bytes, limits_json: bytes, format: bytes) -> list[bytes]:
    """The same for a `.npz` body."""
    limits = Limits.model_validate_json(limits_json)
    instance, placement = read_upload(body, limits, PLACEMENT)
    return [_written(_evaluate(limits, instance, checked_placement(placement)), format.decode())]


def _admit(limits: Limits, instance: Instance | ArrayInstance, options: Options) -> tuple[bytes, Problem]:
    """The options lose `start`, which is large and goes with the problem."""
    if "time_limit" not in options.model_fields_set:
        options.time_limit = min(options.time_limit, limits.max_time_limit)
    limits.check_time_limit(options.time_limit)
    problem = build_problem(instance, options.start)
    limits.check_problem_ids(problem)
    return to_json(options, exclude={"instance", "start"}), problem


def _evaluate(limits: Limits, instance: Instance | ArrayInstance, placement: Placement) -> Evaluation:
    limits.check_ids("object", chain.from_iterable(placement.values()))
    problem = build_problem(instance)
    limits.check_problem_ids(problem)
    return Plan(problem, placement).evaluation()


def _parse_within(limits: Limits, model: type[Document], body: bytes) -> Document:
    """Each check comes before the step whose cost it bounds."""
    limits.check_nesting(body)
    document = decode(body)
    if isinstance(document, dict):
        limits.check_instance(document.get("instance"))
    return validate(model, document)


def _all_routes(plan: Plan, arguments: dict[str, Any]) -> Routing:
    """Refused if they exceed a page: CSV that was cut short would look whole."""
    page: dict[str, Any] = arguments | {"limit": MOST_ROUTES}
    routing = plan.routing(**page)
    if routing.offset + MOST_ROUTES < routing.total:
        cause = f"is required: there are {routing.total:,} routes, and a page holds at most {MOST_ROUTES:,}"
        raise InvalidInputError([Fault('the query parameter "limit"', cause)])
    return routing


def _written(report: Report[Any], format: str) -> bytes:
    return report.csv().encode() if format == "csv" else to_json(report)
