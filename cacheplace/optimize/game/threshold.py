"""How cold the chain may be and still mix fast (Theorem 3.2).

With n players, k ≤ n objects and no player's cost above u, the chain at β ≤ k / (6·n·u) is within ε of its
stationary law after 7·n·ln(n/ε) steps.
"""

import numpy as np

from cacheplace.arrays import Ints
from cacheplace.model.placement import list_copies
from cacheplace.model.problem import Model
from cacheplace.optimize.game.position import Board


def is_slotted(model: Model) -> bool:
    """Whether any object may take the place of any other, as the paper's theorems assume."""
    equal_sizes = (model.size == model.size[:1]).all()
    return bool(equal_sizes and np.isinf(model.fill_budget).all() and not model.min_copies.any())


def beta_threshold(board: Board, slot_counts: Ints) -> float | None:
    """From an upper bound on u. None where the theorem does not apply, or sets no limit."""
    model, players = board.model, int(slot_counts.sum())
    if not players or not is_slotted(model):
        return None
    closed = np.bincount(list_copies(model.pinned | model.forbidden)[0], minlength=len(slot_counts))
    # A slot cannot take what the other slots of its cache hold.
    choices = int((len(model.size) - closed - slot_counts + 1)[slot_counts > 0].min())
    with np.errstate(divide="ignore", over="ignore"):
        threshold = np.clip(choices, 1, players) / (6 * players * _highest_cost(board))
    return float(threshold) if np.isfinite(threshold) else None


def _highest_cost(board: Board) -> np.float64:
    """A player's cost is highest when the other caches are empty."""
    model, clients = board.model, len(board.model.origin)
    has_origin = np.isfinite(model.origin)
    margins = np.maximum(np.where(has_origin, model.origin, 0)[:, None] - model.access, 0)
    unserved = np.bincount(model.client, minlength=clients)[~has_origin].sum()
    access = (np.bincount(model.client, model.rate, clients)[:, None] * margins).sum(axis=0)
    copy = model.size[0] * (model.storage_cost + model.fill_cost) + model.charge.max(initial=0)
    return np.float64((access + copy).max() + unserved * board.penalty)
