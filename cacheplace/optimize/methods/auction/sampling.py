"""A weighted sample of the objects, whose prices are about those of the whole problem.

An object that is drawn with probability p stands for 1 / p objects. To multiply its size and all its costs by
that leaves its choice of copies as it was. A request still sends what it did.
"""

import numpy as np

from cacheplace.arrays import Floats
from cacheplace.model.problem import (
    ProblemData,
    frozen,
    requests_by_object,
    select_objects,
    traffic_by_object,
)

# Large objects move the usage most, so the probability grows with this power of the size. Tuned.
SIZE_EXPONENT = 0.6
# With load limits, the objects' traffic has this much weight beside their sizes. Tuned.
TRAFFIC_WEIGHT = 0.5


def sampling_weights(data: ProblemData) -> Floats:
    """Return what each object's probability is proportional to."""
    weights: Floats = data.size**SIZE_EXPONENT
    if data.layout.has_load_limits and (traffic := traffic_by_object(data)).any():
        weights += TRAFFIC_WEIGHT * traffic * (weights.sum() / traffic.sum())
    return weights


def draw_sample(data: ProblemData, probability_per_weight: float, rng: np.random.Generator) -> ProblemData:
    """Return a systematic sample in the order of requests per unit of size, so that it has each level."""
    order = np.argsort(requests_by_object(data) / data.size, kind="stable")
    probability = np.minimum(probability_per_weight * sampling_weights(data), 1)
    is_drawn = np.diff(np.floor(np.r_[0, probability[order].cumsum()] + rng.random())) > 0
    objects = np.sort(order[is_drawn])
    sample, multiple = select_objects(data, objects), 1 / probability[objects]
    scaled = sample._replace(
        size=sample.size * multiple,
        rate=sample.rate * multiple.repeat(np.diff(sample.demand_indptr)),
        placement_cost=sample.placement_cost * multiple.repeat(np.diff(sample.placement_cost_indptr)),
    )
    return frozen(scaled)
