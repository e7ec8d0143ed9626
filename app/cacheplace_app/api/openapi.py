"""The OpenAPI document. `python -m cacheplace_app.api.openapi` writes it to openapi/openapi.json."""

import json
from functools import cache
from pathlib import Path
from typing import Any

from fastapi.openapi.utils import get_openapi
from pydantic.json_schema import models_json_schema

from cacheplace.inputs.npz import MEDIA_TYPE, OPTIONS, PLACEMENT
from cacheplace.inputs.npz.files import DUALS
from cacheplace.inputs.npz.headers import ARRAY_SPECS
from cacheplace.schema import EvaluateRequest, SolveRequest
from cacheplace_app.api import examples
from cacheplace_app.api.errors import ProblemDetails
from cacheplace_app.api.routes import health, jobs, reports
from cacheplace_app.api.routes.jobs import PROOF_MEDIA_TYPE

# The version of the HTTP interface, which only grows; not that of the package.
API_VERSION = "1"
_REFERENCE = "#/components/schemas/{model}"
_JSON = "application/json"


@cache
def describe() -> dict[str, Any]:
    """Return the OpenAPI document: FastAPI's own, completed with request bodies, errors and examples."""
    document = get_openapi(
        title="cacheplace",
        version=API_VERSION,
        summary="Decide which objects go in which CDN caches, with a proof of how good the plan is.",
        routes=[
            *jobs.router.routes,
            *reports.router.routes,
            *health.probes.routes,
            *health.router.routes,
        ],
    )
    operations = {
        operation["operationId"]: operation
        for path in document["paths"].values()
        for operation in path.values()
    }
    _add_schemas(document["components"]["schemas"])
    _describe_body(operations["solve"], SolveRequest, examples.REQUESTS, OPTIONS)
    _describe_body(operations["evaluate"], EvaluateRequest, examples.EVALUATIONS, PLACEMENT)
    operations["solve"]["responses"]["202"]["headers"] = {
        "Location": {"description": "The job's path.", "schema": {"type": "string"}}
    }
    example_reports = examples.reports()
    for name, operation in operations.items():
        if "security" in operation:
            operation["security"].append({})  # A service that has no keys asks for none.
        responses = operation["responses"] = dict(sorted(operation["responses"].items()))
        # FastAPI adds its own kind of 422 to every route with a parameter, even one that takes any text.
        if _JSON in responses.get("422", {}).get("content", {}):
            del responses["422"]
        success = responses[min(responses)].get("content")
        if name in example_reports:
            success[_JSON]["example"] = example_reports[name].model_dump(mode="json")
            success["text/csv"] = {"schema": {"type": "string"}, "example": example_reports[name].csv()}
        elif success:
            [content] = success.values()
            content["example"] = examples.ANSWERS[name]
    duals = operations["get_duals"]["responses"]["200"]["content"]
    duals[MEDIA_TYPE] = _npz(f"A NumPy `.npz` file with the arrays {', '.join(DUALS)}.")
    proof = {"schema": {"type": "string", "format": "binary"}}
    operations["get_proof"]["responses"]["200"]["content"] = {PROOF_MEDIA_TYPE: proof}
    return document


def _add_schemas(schemas: dict[str, Any]) -> None:
    """Add the schemas that FastAPI does not see: our errors, and the requests that are parsed elsewhere."""
    models = SolveRequest, EvaluateRequest, ProblemDetails
    _, unseen = models_json_schema([(model, "validation") for model in models], ref_template=_REFERENCE)
    schemas |= unseen["$defs"]
    del schemas["HTTPValidationError"], schemas["ValidationError"]


def _describe_body(
    operation: dict[str, Any], model: type, requests: dict[str, dict[str, Any]], member: str
) -> None:
    """Describe a request body as JSON, and as a `.npz` file that has its JSON in this member."""
    schema = {"$ref": _REFERENCE.format(model=model.__name__)}
    arrays = (
        "A NumPy `.npz` file with the instance's arrays, as in docs/reference/array-format.md: "
        f"{', '.join(ARRAY_SPECS)}. "
        f"The rest of the request is JSON, in the member `{member}`."
    )
    operation["requestBody"] = {
        "required": True,
        "content": {_JSON: {"schema": schema, "examples": requests}, MEDIA_TYPE: _npz(arrays)},
    }


def _npz(description: str) -> dict[str, Any]:
    return {"schema": {"type": "string", "format": "binary", "description": description}}


if __name__ == "__main__":
    target = Path(__file__).parents[3] / "openapi" / "openapi.json"
    target.write_text(json.dumps(describe(), indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
    print(f"wrote {target}")
