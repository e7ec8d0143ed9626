"""`Game`, the public interface to the game, for study or for play among peers. It uses the instance's ids."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BaseModel, Field

from cacheplace.arrays import Bits
from cacheplace.errors import Fault, InvalidInputError, raise_if_any
from cacheplace.inputs.building import build_problem
from cacheplace.inputs.reading import parse
from cacheplace.inputs.tables import Axis
from cacheplace.kernels.random import new_seed
from cacheplace.model.objective import measure
from cacheplace.model.placement import add_copies, copy_counts, held_by
from cacheplace.model.tolerances import MIN_MOVE_GAIN
from cacheplace.optimize.game.chain import (
    Chain,
    count_slots,
    evaluate_actions,
    new_actions,
    new_chain,
    take_glauber_steps,
)
from cacheplace.optimize.game.equilibrium import check_equilibrium
from cacheplace.optimize.game.placement_state import PlacementState, new_game_data, new_placement_state
from cacheplace.optimize.game.threshold import beta_threshold
from cacheplace.optimize.state.context import serial_context
from cacheplace.schema import Beta, Equilibrium, Instance, Options, Placement
from cacheplace.wording import place, quoted

# Python handles an interrupt only between calls of a kernel, so each call is kept short.
_MAX_STEPS_PER_CALL = 1000


class Player(NamedTuple):
    """A slot of a cache, known by the object that it holds. Empty slots are alike, and hold None."""

    cache: str
    holds: str | None = None


class _Arguments(BaseModel):
    """The arguments of `Game`'s methods, so that they are validated like any other input."""

    placement: Placement = {}
    beta: Beta = 0
    every: Annotated[int, Field(ge=1)] = 1


class Game:
    """The paper's potential game on an instance.

    A placement is `{cache: [objects]}` and must fit the caches; no method changes the one that it is given.
    Bad input raises `InvalidInputError`.
    """

    def __init__(self, instance: Instance | Mapping[str, Any], *, seed: int = 0) -> None:
        options = parse(Options, {"seed": seed})
        self._problem = build_problem(
            instance if isinstance(instance, Instance) else parse(Instance, instance)
        )
        self._data = self._problem.data
        if self._data.layout.has_load_limits:
            cause = "are not part of the game, in which each request goes to its cheapest copy"
            raise InvalidInputError([Fault("max_load and links", cause)])
        self._context = serial_context(self._data, options.seed)
        self._game = new_game_data(self._context)
        self._slots = count_slots(self._context)
        self._caches = Axis("cache", self._problem.cache_ids)
        self._objects = Axis("object", self._problem.object_ids)

    @property
    def penalty(self) -> float:
        """The cost that stands for infinity, for each client and object that nothing serves."""
        return self._game.penalty

    @property
    def beta_threshold(self) -> float | None:
        """The β up to which the chain is proved to mix fast, or None where the proof does not apply."""
        return beta_threshold(self._game, self._slots)

    def players(self, placement: Placement) -> list[Player]:
        """Return every slot of every cache."""
        named = self._problem.name_placement(self._read(placement) & ~self._data.pinned)
        return [
            Player(cache, held[slot] if slot < len(held) else None)
            for (cache, held), slots in zip(named.items(), self._slots, strict=True)
            for slot in range(slots)
        ]

    def potential(self, placement: Placement) -> float:
        """Return Φ. When one player changes its action, Φ changes by as much as that player's cost."""
        state = self._state(placement)
        access = float((self._data.rate * state.nearest).sum())
        return access + measure(self._data, state.placement).placement_cost + self._min_copies_penalty(state)

    def cost(self, placement: Placement, player: Player) -> float:
        """Return the player's cost, Σ_jℓ w_jℓ·(d(j,ℓ) − c_ij)⁺ + f.

        That is what the clients pay beyond what this cache would cost them, plus the cost of the player's
        copy.
        """
        chain, cache, _ = self._locate(placement, player)
        margins = np.maximum(chain.state.nearest - self._data.access[self._data.client, cache], 0)
        return (
            float((self._data.rate * margins).sum())
            + self._copy_cost(*player)
            + self._min_copies_penalty(chain.state)
        )

    def best_response(self, placement: Placement, player: Player) -> str | None:
        """Return the action that costs this player least. In a tie, the player keeps what it holds."""
        cache, holds = player
        values = {action: value for action, (value, _) in self._open_actions(placement, player, 0.0).items()}
        best = max(values, key=values.__getitem__)
        # The saving and the cost f of each action add up to at most this, which limits the rounding error.
        magnitude = sum(abs(values[action]) + 2 * self._copy_cost(cache, action) for action in (best, holds))
        return best if values[best] - values[holds] > MIN_MOVE_GAIN * magnitude else holds

    def probabilities(self, placement: Placement, player: Player, beta: float) -> dict[str | None, float]:
        """Return the probability of each action that is open to this player, if a Glauber step picks it."""
        actions = self._open_actions(placement, player, parse(_Arguments, {"beta": beta}).beta)
        return {action: probability for action, (_, probability) in actions.items()}

    def step(self, placement: Placement, beta: float) -> Placement:
        """Return the placement after one Glauber step."""
        return next(self.sample(placement, beta))

    def sample(self, placement: Placement, beta: float, *, every: int = 1) -> Iterator[Placement]:
        """Run the chain from this placement without end, and yield its placement after each `every` steps."""
        given = parse(_Arguments, {"beta": beta, "every": every})
        return self._samples(self._chain(placement, new_seed(self._context.rng)), given.beta, given.every)

    def equilibrium(self, placement: Placement) -> Equilibrium:
        """Return whether no player gains by another action, and the lower bound that follows."""
        return check_equilibrium(
            self._context.threads, self._game, self._state(placement), self.potential(placement)
        )

    def _samples(self, chain: Chain, beta: float, every: int) -> Iterator[Placement]:
        actions = new_actions(self._game)
        while True:
            for left in range(every, 0, -_MAX_STEPS_PER_CALL):
                take_glauber_steps(
                    self._game, chain, beta, min(left, _MAX_STEPS_PER_CALL), actions, self._context.halt
                )
            yield self._problem.name_placement(chain.state.placement)

    def _read(self, placement: Placement) -> Bits:
        """Validate a placement, and return it as bit sets with the pins added."""
        placement = parse(_Arguments, {"placement": placement}).placement
        raise_if_any(self._caches.unknown(placement, "placement"))
        bits = self._data.pinned.copy()
        for cache, objects in placement.items():
            raise_if_any(self._objects.unknown(objects, place("placement", cache)))
            add_copies(bits, self._caches.position[cache], self._objects.positions(objects))
        raise_if_any(self._violations(bits))
        return bits

    def _violations(self, bits: Bits) -> Iterator[Fault]:
        """Yield a fault for each cache that exceeds a limit or holds a forbidden copy."""
        resources, layout = self._context.resources, self._data.layout
        over = resources.usage(bits) > resources.limit
        forbidden = bits & self._data.forbidden
        for cache, name in enumerate(self._caches.ids):
            if over[layout.capacities][cache] or (
                layout.has_fill_budgets and over[layout.fill_budgets][cache]
            ):
                yield Fault(place("placement", name), "holds more than the cache has room for")
            if forbidden.any() and held_by(forbidden, cache).any():
                yield Fault(place("placement", name), "holds a forbidden copy")

    def _state(self, placement: Placement) -> PlacementState:
        return new_placement_state(self._context, self._game, self._read(placement))

    def _chain(self, placement: Placement, seed: int) -> Chain:
        return new_chain(self._game, self._state(placement), self._slots, seed)

    def _locate(self, placement: Placement, player: Player) -> tuple[Chain, int, int]:
        """Return a chain at this placement, and the indices of the player's cache and slot in it."""
        name, holds = player
        raise_if_any(self._caches.unknown([name], "player"))
        chain = self._chain(placement, seed=0)
        cache = self._caches.position[name]
        held = [
            self._objects.ids[obj] for obj in chain.slots[chain.first_slot[cache] :][: chain.filled[cache]]
        ]
        if holds is None and len(held) < self._slots[cache]:
            return chain, cache, len(held)
        if holds in held:
            return chain, cache, held.index(holds)
        slot = "empty slot" if holds is None else f"slot that holds {quoted(holds)}"
        raise InvalidInputError(
            [Fault("player", f"is not in the placement: cache {quoted(name)} has no {slot}")]
        )

    def _open_actions(
        self, placement: Placement, player: Player, beta: float
    ) -> dict[str | None, tuple[float, float]]:
        """Return the marginal value and the probability of each action that is open to the player."""
        actions = new_actions(self._game)
        total_odds = evaluate_actions(self._game, *self._locate(placement, player), beta, actions)
        rows = zip([*self._objects.ids, None], actions.values.tolist(), actions.odds.tolist(), strict=True)
        return {action: (value, odds / total_odds) for action, value, odds in rows if value > -np.inf}

    def _copy_cost(self, cache: str, holds: str | None) -> float:
        """Return the cost f of this copy, or 0 for an empty slot."""
        alone = np.zeros_like(self._data.pinned)
        add_copies(
            alone, self._caches.position[cache], self._objects.positions([] if holds is None else [holds])
        )
        return measure(self._data, alone).placement_cost

    def _min_copies_penalty(self, state: PlacementState) -> float:
        missing = np.maximum(self._data.min_copies - copy_counts(state.placement), 0)
        return self.penalty * int(missing.sum())
