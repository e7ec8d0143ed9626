"""`verify`, which reads an instance, a plan and its proof, and compares the plan with the checker."""

import io
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
from pydantic import BaseModel

from cacheplace.errors import Fault, InvalidInputError
from cacheplace.inputs.building import read_problem
from cacheplace.inputs.npz.instance import ArrayInstance
from cacheplace.inputs.placements import read_contents
from cacheplace.inputs.reading import parse
from cacheplace.inputs.tables import Axis
from cacheplace.reports.documents import Verification
from cacheplace.schema import GivenPlacement, Instance, Result
from cacheplace.verification.checker import Numbers, lower_bound, measure
from cacheplace.verification.proof_file import ProofReader
from cacheplace.wording import figure, quoted

# A figure is borne out if it is within this share of Φ. A plan with a gap up to this counts as optimal, too.
TOLERANCE = 1e-9

Proof = bytes | str | PathLike[str] | IO[bytes]


class Claims(BaseModel, allow_inf_nan=False):
    """What a plan says. A figure that it leaves out is not compared."""

    placement: GivenPlacement
    phi: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    optimal: bool = False


def verify(
    instance: Instance | ArrayInstance | Mapping[str, Any], plan: Result | Mapping[str, Any], proof: Proof
) -> Verification:
    """Recompute a plan's feasibility, cost and lower bound from the instance and the proof of a solve.

    `proof` is the bytes, the path or a seekable file. Raises `InvalidInputError` for input that cannot be
    used.
    """
    if not isinstance(instance, Instance | ArrayInstance):
        instance = parse(Instance, instance)
    problem, claims = read_problem(instance), parse(Claims, dict(plan))
    data = Numbers._make(getattr(problem.data, field) for field in Numbers._fields)
    caches, objects = Axis("cache", problem.cache_ids), Axis("object", problem.object_ids)
    placement, unknown = read_contents("placement", claims.placement, caches, objects)
    counts = {
        "caches": len(caches),
        "clients": len(data.origin),
        "links": len(data.link_max_load),
        "objects": len(objects),
        "pairs": len(data.rate),
    }
    with _opened(proof) as file:
        reader = ProofReader(file, counts, np.diff(data.demand_indptr).tolist())
        phi, faults = measure(data, placement, reader)
        bound = lower_bound(data, reader)
    faults += [f"the instance has no object {quoted(names[0])}" for names in unknown.values()][:1]
    if faults:
        return Verification(
            feasible=False, phi=phi if phi < math.inf else None, lower_bound=bound, gap=None, faults=faults
        )
    bound = min(bound, phi)
    gap = (phi - bound) / (phi or 1)
    return Verification(
        feasible=True, phi=phi, lower_bound=bound, gap=gap, faults=[*_false_claims(claims, phi, bound, gap)]
    )


def _false_claims(claims: Claims, phi: float, bound: float, gap: float) -> Iterator[str]:
    if claims.phi is not None and abs(claims.phi - phi) > TOLERANCE * phi:
        yield f"the plan says that phi is {figure(claims.phi)}, but it is {figure(phi)}"
    if claims.lower_bound is not None and claims.lower_bound > bound + TOLERANCE * phi:
        yield f"the plan's bound is {figure(claims.lower_bound)}, but the proof bears out {figure(bound)}"
    elif claims.gap is not None and claims.gap < gap - TOLERANCE:
        yield f"the plan's gap is {claims.gap:g}, but the proof bears out {gap:g}"
    elif claims.optimal and gap > 2 * TOLERANCE:
        yield f"the plan is called optimal, but the proof leaves a gap of {gap:g}"


@contextmanager
def _opened(proof: Proof) -> Iterator[IO[bytes]]:
    try:
        if isinstance(proof, str | PathLike):
            with Path(proof).open("rb") as file:
                yield file
        else:
            yield io.BytesIO(proof) if isinstance(proof, bytes) else proof
    except OSError as error:
        cause = error.strerror or "it must be a file, and not a pipe"
        raise InvalidInputError([Fault("the proof", f"cannot be read: {cause}")]) from None
