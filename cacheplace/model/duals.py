"""The dual values behind a certificate, and the two forms in which a user gets them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cacheplace.arrays import Floats
from cacheplace.model.problem import Problem, pair_objects
from cacheplace.model.stored_names import DUAL_VALUES, LOAD_DUALS, by_stored_name
from cacheplace.schema import Duals


class DualValues(NamedTuple):
    """The fee β of each demand pair, and the multipliers of `min_copies`, the fill budgets and the loads.

    `copy_prices` is by object, `link_prices` by link, and the others by cache. The last two are empty if
    there are no load limits.
    """

    fees: Floats
    copy_prices: Floats
    fill_prices: Floats
    load_prices: Floats = np.zeros(0)
    link_prices: Floats = np.zeros(0)


def name_duals(problem: Problem, values: DualValues) -> Duals:
    """Return the duals by the ids of clients, objects and caches. Prices of 0 are left out."""
    data = problem.data
    order = np.argsort(data.client, kind="stable")
    names = np.array(problem.object_ids, dtype=object)[pair_objects(data)[order]]
    ends = np.bincount(data.client, minlength=len(problem.client_ids)).cumsum()[:-1]
    rows = zip(problem.client_ids, np.split(names, ends), np.split(values.fees[order], ends), strict=True)
    return Duals.model_construct(
        fees={
            client: dict(zip(objects.tolist(), fees.tolist(), strict=True)) for client, objects, fees in rows
        },
        copy_prices=_positive(problem.object_ids, values.copy_prices),
        fill_prices=_positive(problem.cache_ids, values.fill_prices),
        load_prices=_positive(problem.cache_ids, values.load_prices),
        link_prices=_positive(problem.link_ids, values.link_prices),
    )


def dual_arrays(problem: Problem, values: DualValues) -> dict[str, NDArray[Any]]:
    """Return the fee of each demand pair, ordered by object and then client, and all the other prices."""
    data = problem.data
    objects = np.arange(len(data.size), dtype=np.uint32)
    return {
        "demand_client": data.client,
        "demand_object": np.repeat(objects, np.diff(data.demand_indptr)),
        **stored_duals(values),
    }


def stored_duals(values: DualValues) -> dict[str, NDArray[Any]]:
    """Return the arrays under their stored names. Those of load limits are left out if there are none."""
    return by_stored_name(values, {**DUAL_VALUES, **(LOAD_DUALS if len(values.load_prices) else {})})


def _positive(ids: list[str], prices: Floats) -> dict[str, float]:
    return {ids[at]: float(prices[at]) for at in np.flatnonzero(prices > 0)}
