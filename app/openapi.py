"""The OpenAPI document. `python -m app.openapi` writes it to openapi/openapi.json."""

import json
from functools import cache
from pathlib import Path
from typing import Any

from fastapi.openapi.utils import get_openapi
from pydantic.json_schema import models_json_schema

from app import examples
from app.refusals import ProblemDetails
from app.routes import router
from cacheplace.schema import SolveRequest

# The version of the HTTP interface, which only grows; not that of the package.
API_VERSION = "1"
_REFERENCE = "#/components/schemas/{model}"
_JSON = "application/json"


@cache
def describe() -> dict[str, Any]:
    document = get_openapi(
        title="cacheplace",
        version=API_VERSION,
        summary="Decide which objects go in which CDN caches, with a proof of how good the plan is.",
        routes=router.routes,
    )
    operations = {
        operation["operationId"]: operation
        for path in document["paths"].values()
        for operation in path.values()
    }
    _add_schemas(document["components"]["schemas"])
    _describe_submission(operations["solve"])
    for name, operation in operations.items():
        responses = operation["responses"]
        # FastAPI adds its own kind of 422 to every route with a parameter, even one that takes any text.
        if _JSON in responses.get("422", {}).get("content", {}):
            del responses["422"]
        if success := responses[min(responses)].get("content"):
            success[_JSON]["example"] = examples.ANSWERS[name]
    return document


def _add_schemas(schemas: dict[str, Any]) -> None:
    """FastAPI sees neither the request, which is parsed off the event loop, nor our errors."""
    _, unseen = models_json_schema(
        [(SolveRequest, "validation"), (ProblemDetails, "validation")], ref_template=_REFERENCE
    )
    schemas |= unseen["$defs"]
    del schemas["HTTPValidationError"], schemas["ValidationError"]


def _describe_submission(operation: dict[str, Any]) -> None:
    schema = {"$ref": _REFERENCE.format(model=SolveRequest.__name__)}
    operation["requestBody"] = {
        "required": True,
        "content": {_JSON: {"schema": schema, "examples": examples.REQUESTS}},
    }
    operation["responses"]["202"]["headers"] = {
        "Location": {"description": "The job's path.", "schema": {"type": "string"}}
    }


if __name__ == "__main__":
    target = Path(__file__).parent.parent / "openapi" / "openapi.json"
    target.write_text(json.dumps(describe(), indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
    print(f"wrote {target}")
