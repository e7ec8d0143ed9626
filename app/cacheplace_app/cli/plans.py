"""Reads plans and instances from files."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from pydantic import Field, FiniteFloat

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.importers.tables.lists import read_copies
from cacheplace.importers.tables.source import make_sources
from cacheplace.inputs.files import ZIP_MAGIC
from cacheplace.inputs.npz.detection import is_array_instance
from cacheplace.inputs.reading import decode, parse
from cacheplace.schema import GivenPlacement, Instance, Placement, PlanPrices, SolveRequest
from cacheplace.wording import quoted
from cacheplace_app.cli.files import in_file, read_bytes, read_json
from cacheplace_app.cli.output.terminal import print_note

if TYPE_CHECKING:
    from cacheplace.inputs.npz.instance import ArrayInstance

# The latest `format` of a saved plan that this release reads. A plan without the field has the first.
PLAN_FORMAT = 1
_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".md", ".xlsx", ".jsonl", ".ndjson", ".parquet"}

CurrentFlag = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="What the caches hold now: a saved result, a placement or a table."),
]


class SavedPlan(PlanPrices):
    """The fields of a result that the commands use."""

    placement: GivenPlacement
    capacities: dict[str, FiniteFloat] = Field(default_factory=dict)


def read_plan(path: Path) -> SavedPlan:
    """Read a result as `solve --output` saves it, a job as the API gives it, or a bare placement."""
    try:
        return parse(SavedPlan, as_result(read_json(path)))
    except InvalidInputError as error:
        raise in_file(error, path) from None


def as_result(document: Any) -> dict[str, Any]:
    """Return any form of a plan as a result. The state of a peer is a plan for its cache alone.

    A cache may be called "result", "phi" or "format". Its value, a list, tells it from those fields.
    """
    match document:
        case {"format": version} if version != PLAN_FORMAT and not isinstance(version, list):
            cause = f"is {quoted(version)}, but this release reads {PLAN_FORMAT}; upgrade cacheplace"
            raise InvalidInputError([Fault("format", cause)])
        case {"result": dict() as result}:
            return result
        case {"id": str() as cache, "holds": list() as holds}:
            return {"placement": {cache: holds}}
        case {"status": str(), "result": None}:
            raise InvalidInputError([Fault("the job", "has no result")])
        case {"placement": dict()} | {"phi": float() | int()}:
            return dict(document)
        case _:
            return {"placement": document}


def is_table(path: Path) -> bool:
    """Return whether the file is a table. The name decides, since a pipe cannot be read twice."""
    return Path(path.name.lower().removesuffix(".gz")).suffix in _TABLE_SUFFIXES


def read_placement(path: Path, **settings: Any) -> Placement:
    """Return the placement in a saved plan or a table. `settings` say how to read a table."""
    if not is_table(path):
        return read_plan(path).placement
    return read_copies(make_sources({"current": path}, print_note, **settings)["current"]).placement


def read_instance(path: Path, current: Path | None, *, to_send: bool = False, **settings: Any) -> Any:
    """Return the instance in a file, not yet checked.

    If `current` is given, that plan or table replaces the instance's own. `settings` say how to read a table.
    Unless the instance is `to_send` to a service, it is fit only for `validate_instance`.
    """
    data = read_bytes(path)
    if data.startswith(ZIP_MAGIC) or path.suffix.lower() == ".npz":
        from cacheplace.inputs.npz.building import with_current
        from cacheplace.inputs.npz.instance import ArrayInstance

        arrays = ArrayInstance.load(io.BytesIO(data))
        return arrays if current is None else with_current(arrays, read_placement(current, **settings))
    if to_send:
        document = decode(data)
    else:
        from cacheplace.inputs.json_arrays.documents import decode_instance

        document = decode_instance(data)
    if current is not None and isinstance(document, dict):
        document["current"] = read_placement(current, **settings)
    return document


def validate_instance(document: Any) -> "Instance | ArrayInstance":
    """Validate an instance. JSON is read as part of a request, so that faults are worded as in the API."""
    from cacheplace.inputs.json_arrays.documents import validate_request

    if is_array_instance(document):
        return document
    return validate_request(SolveRequest, {"instance": document}).instance


def has_current(document: Any) -> bool:
    """Return whether an instance, as a document or as arrays, has a `current` that is not empty."""
    if is_array_instance(document):
        return document.current is not None and len(document.current) > 0
    return bool(document.get("current"))
