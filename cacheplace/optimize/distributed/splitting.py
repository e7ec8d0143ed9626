"""The start of a campaign, which needs the whole problem."""

from typing import Annotated, Any

import numpy as np
from pydantic import Discriminator, TypeAdapter

from cacheplace.model.problem import Model, frozen
from cacheplace.model.resources import Resources
from cacheplace.optimize.distributed.array_store import Shelf, name_of
from cacheplace.optimize.distributed.chains import Chains
from cacheplace.optimize.distributed.coordinator import Conductor
from cacheplace.optimize.distributed.distributed_solve import Campaign
from cacheplace.optimize.distributed.partition import cut_out, deal_objects, room_needed
from cacheplace.optimize.lagrangian.schedule import Pace
from cacheplace.optimize.methods.auction.trust_region import Steering
from cacheplace.optimize.methods.start import offer_start
from cacheplace.optimize.state.context import Run, seconds_to_search
from cacheplace.optimize.state.incumbent import ceiling
from cacheplace.schema import Options

# With fewer objects a shard's round is not worth its overhead. With fewer slots its share rounds badly.
FEWEST_OBJECTS, FEWEST_SLOTS_A_CACHE = 2000, 10

_CAMPAIGNS: TypeAdapter[Campaign] = TypeAdapter(Annotated[Conductor | Chains, Discriminator("kind")])


def spread_of(model: Model, options: Options) -> int:
    """How many workers the solve can use, of those that it may."""
    if options.method == "glauber":
        return options.workers
    most = min(options.workers, len(model.size) // FEWEST_OBJECTS)
    if options.method == "exact" or most < 2:
        return 1
    slots = float(np.minimum(model.capacity / np.median(model.size), len(model.size)).mean())
    return most if slots >= most * FEWEST_SLOTS_A_CACHE else max(int(slots / FEWEST_SLOTS_A_CACHE), 1)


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
    limit, needed = run.resources.limit, room_needed(model)
    needs = [needed[objects].sum() for objects in hands]
    return Conductor(
        **common,
        grain=run.resources.grain,
        sized=bool(np.ptp(model.size) > 0),
        ceiling=ceiling(model),
        pinned=np.array(pinned),
        wanted=np.array(pinned) + np.outer(needs, limit / (limit[: len(model.capacity)].sum() or 1)),
        steering=Steering.at(np.zeros(len(limit)), limit, run.least_rent),
        pace=Pace.of(model),
    )


def load_campaign(text: bytes) -> Campaign:
    return _CAMPAIGNS.validate_json(text)
