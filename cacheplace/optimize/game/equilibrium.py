"""The test for a Nash equilibrium, and the lower bound that one proves (Theorem 2.2, rearranged).

    optimum ≥ Φ − Σ over copies of (the rise in access cost if that copy alone is lost)

To see why, take what each request pays as its fee in the certificate. No bid is then above the marginal value
of a copy that the cache holds. So Rev is at most the sum of those values, and SW is at least this bound. The
cost f of the lost copy stays counted in Φ.
"""

from cacheplace.kernels.threads import ThreadPool
from cacheplace.model.tolerances import EQUILIBRIUM_ALLOWANCE
from cacheplace.optimize.game.deviations import find_deviations
from cacheplace.optimize.game.placement_state import GameData, PlacementState
from cacheplace.optimize.game.threshold import is_slotted
from cacheplace.schema import Equilibrium


def check_equilibrium(threads: ThreadPool, game: GameData, state: PlacementState, phi: float) -> Equilibrium:
    """Return whether a feasible placement that costs `phi` is an equilibrium, and the bound that follows."""
    deviations = find_deviations(threads, game, state, stop_at_first=True)
    if deviations.exist:
        return Equilibrium(is_nash=False, lower_bound=None)
    rises = float(deviations.held_copies.saving.sum())
    # A sum this high includes a penalty: some copy is the only source of a request, so its rise is infinite.
    if not is_slotted(game.data) or rises >= game.penalty / 2:
        return Equilibrium(is_nash=True, lower_bound=None)
    return Equilibrium(is_nash=True, lower_bound=phi - rises - EQUILIBRIUM_ALLOWANCE * (phi + rises))
