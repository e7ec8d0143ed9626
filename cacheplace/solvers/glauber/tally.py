"""What the chains of a run did, for its result."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

from cacheplace.game.chain import count_slots
from cacheplace.game.position import Board
from cacheplace.game.threshold import beta_threshold
from cacheplace.run import Run
from cacheplace.schema import GlauberReport


@dataclass
class Tally:
    threshold: float | None
    steps: int = 0
    betas: tuple[float, float] | None = None

    def add(self, steps: int, beta_min: float, beta_max: float) -> None:
        if steps:
            low, high = self.betas or (beta_min, beta_max)
            self.steps, self.betas = self.steps + steps, (min(low, beta_min), max(high, beta_max))


_TALLIES: WeakKeyDictionary[Run, Tally] = WeakKeyDictionary()


def tally_of(run: Run, board: Board) -> Tally:
    if run not in _TALLIES:
        _TALLIES[run] = Tally(beta_threshold(board, count_slots(run)))
    return _TALLIES[run]


def glauber_report(run: Run) -> GlauberReport | None:
    if (tally := _TALLIES.get(run)) is None:
        return None
    beta_min, beta_max = tally.betas or (None, None)
    return GlauberReport(
        steps=tally.steps,
        beta_min=beta_min,
        beta_max=beta_max,
        beta_threshold=tally.threshold,
        under_threshold=None if beta_max is None or tally.threshold is None else beta_max <= tally.threshold,
    )
