"""The cooling schedule, which says how many steps an anneal takes at each temperature."""

from dataclasses import dataclass

import numpy as np

from cacheplace.arrays import Floats

# The temperatures, 1/β, as shares of what a typical copy is worth. At the first nearly any move is accepted,
# and at the last nearly none that raises Φ. Tuned.
LEVELS = np.geomspace(2, 2e-4, 52)


@dataclass(frozen=True)
class CoolingParams:
    """The length of an anneal, its first temperature, and how the schedule adapts. All are tuned."""

    # The first anneal takes this many steps for each copy. No anneal takes more than the second number times
    # the square of the possible copies, which is ample for a small instance. Both get `base_steps` more.
    initial_steps_per_copy: int = 50
    max_steps_factor: int = 100
    base_steps: int = 5000

    # A short anneal must not undo more of the placement than it can rebuild. So it starts at a level of 1
    # only if it has this many steps for each possible copy, and lower in proportion.
    steps_per_possible_copy: int = 300
    # At low levels few copies move, so up to `low_level` it is the steps for each actual copy that count.
    steps_per_copy: int = 1000
    low_level: float = 0.05

    # A level whose turnover is above this share of the highest is as good as random.
    random_turnover_share: float = 0.9
    # The next weights mix the old ones, the latest anneal's and uniform ones, so that no level dies out.
    old_share: float = 0.4
    new_share: float = 0.55
    uniform_share: float = 0.05


PARAMS = CoolingParams()


class CoolingSchedule:
    """An adaptive schedule. Steps are wasted where the placement is random, and where it no longer changes.

    So each anneal records the turnover at each level, which is the share of the copies that changed there.
    The next spends its steps where that was neither near its highest nor near 0.
    """

    def __init__(self, possible_copies: int) -> None:
        self._possible_copies = possible_copies
        self._steps = 0
        self._weights = np.full(len(LEVELS), 1 / len(LEVELS))

    def next_steps(self, copies: int, affordable_steps: float) -> Floats:
        """Return the steps at each level for the next anneal, which is twice as long as the last."""
        initial_steps = PARAMS.initial_steps_per_copy * copies + PARAMS.base_steps
        max_steps = PARAMS.max_steps_factor * self._possible_copies**2 + PARAMS.base_steps
        self._steps = min(2 * self._steps or initial_steps, max_steps)
        steps = min(self._steps, affordable_steps)
        first_level = max(
            steps / self._possible_copies / PARAMS.steps_per_possible_copy,
            min(steps / (copies + 1) / PARAMS.steps_per_copy, PARAMS.low_level),
            LEVELS[-1],
        )
        weights = self._weights * (first_level >= LEVELS)
        steps_by_level: Floats = self._steps * weights / weights.sum()
        return steps_by_level

    def adapt(self, turnover: Floats) -> None:
        """Move the weights toward the levels at which the last anneal's turnover was moderate."""
        score = turnover * np.maximum(PARAMS.random_turnover_share * turnover.max() - turnover, 0)
        if score.any():
            self._weights = (
                PARAMS.old_share * self._weights
                + PARAMS.new_share * score / score.sum()
                + PARAMS.uniform_share / len(LEVELS)
            )
