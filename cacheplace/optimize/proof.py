"""Writes the proof of a result, in the layout that `cacheplace.verification.proof_file` defines."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cacheplace.arrays import Bits, Floats
from cacheplace.model.duals import DualValues
from cacheplace.model.problem import Problem
from cacheplace.model.tolerances import PROOF_ALLOWANCE, recorded_difference
from cacheplace.optimize.lagrangian.certificate import DualObjective
from cacheplace.optimize.state.bound import new_duals
from cacheplace.optimize.state.context import SolveContext
from cacheplace.optimize.subproblem.costs import rounded_up
from cacheplace.optimize.subproblem.recording import NO_BRANCH, ROOT_CASE, Nodes, Trees
from cacheplace.verification.proof_file import (
    CODE,
    FEE,
    FORMAT,
    HEADER,
    MAGIC,
    NODE,
    PRICE,
    SOURCE,
    SPLIT,
    TREE,
)

# The target of a tree that is only a root, and is to prove whatever its fees do.
NO_TARGET = 1e300


class RecordedBound(NamedTuple):
    """The best bound that has trees, at these prices of all resources. Shards must first join their trees."""

    bound: float
    prices: Floats
    load_trees: Callable[[], Trees]


class Evidence(NamedTuple):
    """What a bound rests on: the prices of the capacities, the other prices, and the trees."""

    capacity_prices: Floats
    duals: DualValues
    trees: Trees


def recorded_welfare(dual_objective: DualObjective) -> float:
    """Return what a proof made of the certificate bears out."""
    welfare, revenue, _ = dual_objective
    return recorded_difference(welfare + abs(revenue), abs(revenue))


def best_evidence(
    context: SolveContext, recorded: RecordedBound | None, dual_objective: DualObjective, duals: DualValues
) -> Evidence:
    """Return the evidence of the trees or that of the certificate, whichever proves more."""
    if recorded is None or recorded.bound <= recorded_welfare(dual_objective):
        return _evidence_of_certificate(context, dual_objective.clearing_prices, duals)
    other_prices = new_duals(context.resources, np.zeros(0), np.zeros(0), recorded.prices)
    return Evidence(recorded.prices[context.data.layout.capacities], other_prices, recorded.load_trees())


def _evidence_of_certificate(context: SolveContext, clearing_prices: Floats, duals: DualValues) -> Evidence:
    """Return roots with the certificate's fees. At the auction's clearing prices, they prove its welfare."""
    objects = len(duals.copy_prices)
    case, cache = np.full(objects, ROOT_CASE, np.int32), np.full(objects, NO_BRANCH, np.int32)
    fees = rounded_up(duals.fees / context.access_costs.scale)
    roots = Nodes(case, cache, np.zeros(objects, FEE), duals.copy_prices, fees, np.zeros(0, CODE))
    return Evidence(
        clearing_prices, duals, Trees(np.ones(objects, np.int64), np.full(objects, NO_TARGET), roots)
    )


def write_proof(
    problem: Problem, context: SolveContext, placement: Bits, evidence: Evidence, pairs: int
) -> bytes:
    """Return the proof file for a problem with this many demand pairs, with the routing if there is one."""
    (capacity_prices, duals, (sizes, target, nodes)), caches = evidence, len(problem.cache_ids)
    load_prices = duals.load_prices if len(duals.load_prices) else np.zeros(caches)
    sources, splits = np.zeros(0, SOURCE), np.zeros(0, SPLIT)
    if routed := context.incumbent.routed_costs:
        routing = routed.route(placement)
        sources = routing.source[:pairs].astype(SOURCE)
        splits = np.rec.fromarrays(
            [routing.pair[pairs:], routing.source[pairs:], routing.share[pairs:]], SPLIT
        )
    counts = (
        caches,
        len(problem.client_ids),
        len(problem.link_ids),
        len(sizes),
        pairs,
        len(sources),
        len(splits),
    )
    copy_prices = nodes.copy_price if nodes.copy_price.any() else np.zeros(0)
    sections = [
        np.array([(MAGIC, FORMAT, *counts, len(copy_prices), context.access_costs.scale)], HEADER),
        np.concatenate([capacity_prices, duals.fill_prices, load_prices, duals.link_prices], dtype=PRICE),
        sources,
        splits,
        np.rec.fromarrays([sizes, target * (1 - PROOF_ALLOWANCE)], TREE),
        np.rec.fromarrays([nodes.case, nodes.cache, nodes.step], NODE),
        copy_prices.astype(PRICE, copy=False),
        nodes.fees.astype(FEE, copy=False),
        nodes.codes,
    ]
    return b"".join(section.view(np.uint8).data for section in sections)
