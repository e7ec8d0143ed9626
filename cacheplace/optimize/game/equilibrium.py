"""The test for a Nash equilibrium, and the lower bound that one proves (Theorem 2.2, rearranged).

    optimum ≥ Φ − Σ over copies of (the rise in access cost if that copy alone is lost)

To see why, take what each request pays as its fee in the certificate. No bid is then above the marginal value
of a copy that the cache holds. So Rev is at most the sum of those values, and SW is at least this bound. The
cost f of the lost copy stays counted in Φ.
"""

from cacheplace.arrays import Bits, Floats
from cacheplace.kernels.threads import ThreadPool
from cacheplace.model.chunks import object_chunks
from cacheplace.model.objective import stored_and_fetched
from cacheplace.model.problem import select_objects
from cacheplace.model.tolerances import EQUILIBRIUM_ALLOWANCE
from cacheplace.optimize.game.deviations import find_deviations
from cacheplace.optimize.game.placement_state import (
    GameData,
    PlacementState,
    new_game_data,
    new_placement_state,
)
from cacheplace.optimize.game.threshold import is_slotted
from cacheplace.optimize.state.context import SearchContext, SolveContext
from cacheplace.schema import Equilibrium

NOT_AN_EQUILIBRIUM = Equilibrium(is_nash=False, lower_bound=None)
# The paper's game sends each request to its cheapest copy, and so has no load limits.
NO_GAME = Equilibrium(is_nash=None, lower_bound=None)


def check_placement(context: SearchContext, placement: Bits, phi: float) -> Equilibrium:
    """Call `check_equilibrium`, with the state that it needs, which is larger than the demand."""
    game = new_game_data(context)
    return check_equilibrium(context.threads, game, new_placement_state(context, game, placement), phi)


def some_chunk_deviates(context: SolveContext, placement: Bits, unused: Floats) -> bool:
    """Return whether a cache gains by a move within one chunk of objects, where this much room is unused.

    A large placement that is no equilibrium mostly shows that in its first chunk.
    """
    for objects in object_chunks(context.data):
        data = select_objects(context.data, objects)
        chunk = context.restricted_to(
            data, unused + data.layout.join(*stored_and_fetched(data, placement[objects]))
        )
        game = new_game_data(chunk)
        state = new_placement_state(chunk, game, placement[objects])
        if find_deviations(chunk.threads, game, state, stop_at_first=True).exist:
            return True
    return False


def check_equilibrium(threads: ThreadPool, game: GameData, state: PlacementState, phi: float) -> Equilibrium:
    """Return whether a feasible placement that costs `phi` is an equilibrium, and the bound that follows."""
    deviations = find_deviations(threads, game, state, stop_at_first=True)
    if deviations.exist:
        return NOT_AN_EQUILIBRIUM
    rises = float(deviations.held_copies.saving.sum())
    # A sum this high includes a penalty: some copy is the only source of a request, so its rise is infinite.
    if not is_slotted(game.data) or rises >= game.penalty / 2:
        return Equilibrium(is_nash=True, lower_bound=None)
    return Equilibrium(is_nash=True, lower_bound=phi - rises - EQUILIBRIUM_ALLOWANCE * (phi + rises))
