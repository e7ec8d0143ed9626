"""The start of a campaign, which needs the whole problem."""

from typing import Annotated, Any

import numpy as np
from pydantic import Discriminator, TypeAdapter

from cacheplace.best import ceiling
from cacheplace.bounds.pacing import Pace
from cacheplace.location.resources import Resources
from cacheplace.problem import Model, frozen
from cacheplace.run import Run, seconds_to_search
from cacheplace.schema import Options
from cacheplace.sharding.campaign import Campaign
from cacheplace.sharding.chains import Chains
from cacheplace.sharding.conductor import Conductor
from cacheplace.sharding.dealing import cut_out, deal_objects
from cacheplace.sharding.shelf import Shelf, name_of
from cacheplace.solvers.auction.steering import Steering
from cacheplace.solvers.start import offer_start

# With fewer objects, a shard's round is not worth its overhead, or its share is too small to round well.
FEWEST_OBJECTS, FEWEST_OBJECTS_A_CACHE = 2000, 10

_CAMPAIGNS: TypeAdapter[Campaign] = TypeAdapter(Annotated[Conductor | Chains, Discriminator("kind")])


def spread_of(model: Model, options: Options) -> int:
    """How many workers the solve can use, of those that it may."""
    if options.method == "glauber":
        return options.workers
    fewest = max(FEWEST_OBJECTS, FEWEST_OBJECTS_A_CACHE * len(model.capacity))
    return 1 if options.method == "exact" else max(min(options.workers, len(model.size) // fewest), 1)


def split(run: Run, spread: int, shelf: Shelf) -> Campaign:
    """Put the parts of the catalogue on the shelf, with their parts of the placement to start from."""
    model, chains = run.model, run.options.method == "glauber"
    offer_start(run)
    hands, start, pinned = deal_objects(model, 1 if chains else spread, run.rng), run.best.placement, []
    for shard, objects in enumerate(hands):
        part = frozen(cut_out(model, objects))
        pinned.append(Resources(part).load(part.pinned.copy()))
        shelf.put_model(name_of("model", 0, shard), part)
        shelf.put_array(name_of("objects", 0, shard), objects)
        if start is not None:
            shelf.put_array(name_of("placement", 0, shard), start[objects])
    common: dict[str, Any] = {
        "options": run.options.model_copy(update={"start": None}),
        "deadline": seconds_to_search(model, run.options),
        "phi": run.best.phi,
        "lower_bound": run.best.lower_bound,
        "objects": [name_of("objects", 0, shard) for shard in range(len(hands))],
        "best_placement": [
            name_of("placement", 0, shard) for shard in range(len(hands)) if start is not None
        ],
    }
    if chains:
        return Chains(**common, chains=spread)
    limit = run.resources.limit
    return Conductor(
        **common,
        grain=run.resources.grain,
        sized=bool(np.ptp(model.size) > 0),
        ceiling=ceiling(model),
        pinned=np.array(pinned),
        wanted=np.array(pinned),
        steering=Steering.at(np.zeros(len(limit)), limit, run.least_rent),
        pace=Pace.of(model),
    )


def load_campaign(text: bytes) -> Campaign:
    return _CAMPAIGNS.validate_json(text)
