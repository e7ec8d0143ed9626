"""The inverse temperature β up to which Glauber dynamics are proved to mix fast (Theorem 3.2).

With n players, k ≤ n objects and no player's cost above u, the chain at β ≤ k / (6·n·u) is within ε of its
stationary distribution after 7·n·ln(n/ε) steps.
"""

import numpy as np

from cacheplace.arrays import Ints
from cacheplace.model.placement import list_copies
from cacheplace.model.problem import ProblemData
from cacheplace.optimize.game.placement_state import GameData


def is_slotted(data: ProblemData) -> bool:
    """Return whether any object may take the place of any other, as the paper's theorems assume."""
    equal_sizes = (data.size == data.size[:1]).all()
    if data.layout.has_load_limits:
        return False
    return bool(equal_sizes and np.isinf(data.fill_budget).all() and not data.min_copies.any())


def beta_threshold(game: GameData, slot_counts: Ints) -> float | None:
    """Return k / (6·n·u), or None if the theorem does not apply or sets no limit.

    For k it takes the fewest objects that are open to any slot, and for u an upper bound.
    """
    data = game.data
    players = int(slot_counts.sum())
    if not players or not is_slotted(data):
        return None
    unavailable = np.bincount(list_copies(data.pinned | data.forbidden)[0], minlength=len(slot_counts))
    # A slot cannot take what the other slots of its cache hold.
    choices = int((len(data.size) - unavailable - slot_counts + 1)[slot_counts > 0].min())
    with np.errstate(divide="ignore", over="ignore"):
        threshold = np.clip(choices, 1, players) / (6 * players * _max_player_cost(game))
    return float(threshold) if np.isfinite(threshold) else None


def _max_player_cost(game: GameData) -> np.float64:
    """Return an upper bound on u. A player's cost is highest when the other caches are empty."""
    data = game.data
    clients = len(data.origin)
    has_origin = np.isfinite(data.origin)
    margins = np.maximum(np.where(has_origin, data.origin, 0)[:, None] - data.access, 0)
    unserved = np.bincount(data.client, minlength=clients)[~has_origin].sum()
    access = (np.bincount(data.client, data.rate, clients)[:, None] * margins).sum(axis=0)
    copy = data.size[0] * (data.storage_cost + data.fill_cost) + data.placement_cost.max(initial=0)
    return np.float64((access + copy).max() + unserved * game.penalty)
