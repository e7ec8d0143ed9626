"""The bound that a Nash equilibrium proves (Theorem 2.2, rearranged):

    optimum ≥ Φ − Σ over copies of (the rise in access cost if that copy alone is lost)

Take what each request pays as its fee. No bid is then above the worth of a copy that the cache holds, so
Rev is at most the sum of those worths, and SW at least this bound. The lost copy's f stays counted.
"""

from cacheplace.kernels.threads import ThreadPool
from cacheplace.optimize.game.deviations import find_deviations
from cacheplace.optimize.game.position import GameData, PlacementState
from cacheplace.optimize.game.threshold import is_slotted
from cacheplace.optimize.game.worth import TOLERANCE
from cacheplace.schema import Equilibrium


def check_equilibrium(
    threads: ThreadPool, game: GameData, position: PlacementState, phi: float
) -> Equilibrium:
    """The placement must be feasible."""
    deviations = find_deviations(threads, game, position, one_will_do=True)
    if deviations.exist:
        return Equilibrium(is_nash=False, lower_bound=None)
    rises = float(deviations.holdings.saving.sum())
    # No finite rises come near the penalty, which stands for a request left unserved.
    if not is_slotted(game.data) or rises >= game.penalty / 2:
        return Equilibrium(is_nash=True, lower_bound=None)
    # The allowance covers the gains that are too small to count as deviations.
    return Equilibrium(is_nash=True, lower_bound=phi - rises - 8 * TOLERANCE * (phi + rises))
