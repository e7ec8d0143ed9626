"""The API's heavy work, as functions from bytes to bytes, so that another process can do it.

`python -m app.chores NAME` reads the arguments from standard input and writes the answers to standard output.
"""

import json
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, Literal

from pydantic import BaseModel
from pydantic_core import to_json

from cacheplace.analysis.plan import Plan
from cacheplace.archive import pack, unpack
from cacheplace.building import build_problem
from cacheplace.duals import DualValues, name_duals
from cacheplace.errors import Fault, InvalidInputError
from cacheplace.problem import Problem
from cacheplace.reading import parse
from cacheplace.reports import EvaluateRequest, Report, Routing
from cacheplace.schema import SolveRequest

Chore = Callable[..., list[bytes]]
ReportName = Literal["changes", "routing", "summary", "failures", "why", "disk_ranking"]

# The exit status that says that the output is a JSON list of faults (EX_DATAERR).
BAD_INPUT = 65
_LENGTH_BYTES = 8
# In one answer, all of which is built in memory.
MOST_ROUTES = 200_000


class Question(BaseModel):
    """A method of `Plan`, its arguments, and the format of the answer."""

    report: ReportName
    arguments: dict[str, Any]
    format: str


def read_request(body: bytes) -> list[bytes]:
    """A request's options as JSON, and its packed problem."""
    request = parse(SolveRequest, body)
    return [to_json(request.options()), pack(build_problem(request.instance, request.start))]


def write_duals(problem: bytes, values: bytes) -> list[bytes]:
    """The `Duals` document as JSON."""
    return [to_json(name_duals(unpack(Problem, problem), unpack(DualValues, values)))]


def write_report(asked: bytes, problem: bytes, placement: bytes, prices: bytes) -> list[bytes]:
    """The answer to a `Question` about a job's plan."""
    question = Question.model_validate_json(asked)
    plan = Plan(unpack(Problem, problem), json.loads(placement), json.loads(prices))
    if question.report == "routing" and question.arguments["limit"] is None:
        report = _all_routes(plan, question.arguments)
    else:
        report = getattr(plan, question.report)(**question.arguments)
    return [_written(report, question.format)]


def write_evaluation(body: bytes, format: bytes) -> list[bytes]:
    """The answer to an `EvaluateRequest`."""
    request = parse(EvaluateRequest, body)
    return [_written(Plan(build_problem(request.instance), request.placement).evaluation(), format.decode())]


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


def write_frames(stream: IO[bytes], frames: Iterable[bytes]) -> None:
    for frame in frames:
        stream.write(len(frame).to_bytes(_LENGTH_BYTES))
        stream.write(frame)


def read_frames(stream: IO[bytes]) -> Iterator[bytes]:
    while length := stream.read(_LENGTH_BYTES):
        yield stream.read(int.from_bytes(length))


def _main(name: str) -> int:
    chores: list[Chore] = [read_request, write_duals, write_report, write_evaluation]
    chore = {chore.__name__: chore for chore in chores}[name]
    try:
        write_frames(sys.stdout.buffer, chore(*read_frames(sys.stdin.buffer)))
    except InvalidInputError as error:
        write_frames(sys.stdout.buffer, [json.dumps(error.faults).encode()])
        return BAD_INPUT
    return 0


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1]))
