"""What the Glauber chains of a solve did, for its result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cacheplace.schema import GlauberReport


@dataclass
class GlauberStats:
    """The number of steps taken, their lowest and highest β, and the β under which a chain mixes fast."""

    threshold: float | None
    steps: int = 0
    betas: tuple[float, float] | None = None

    def add(self, steps: int, beta_min: float, beta_max: float) -> None:
        """Count steps that were taken at these values of β."""
        if steps:
            low, high = self.betas or (beta_min, beta_max)
            self.steps += steps
            self.betas = (min(low, beta_min), max(high, beta_max))

    def report(self) -> GlauberReport:
        """Return the statistics as the result gives them."""
        beta_min, beta_max = self.betas or (None, None)
        under_threshold = None
        if beta_max is not None and self.threshold is not None:
            under_threshold = beta_max <= self.threshold
        return GlauberReport(
            steps=self.steps,
            beta_min=beta_min,
            beta_max=beta_max,
            beta_threshold=self.threshold,
            under_threshold=under_threshold,
        )


def total_stats(parts: Sequence[GlauberStats]) -> GlauberStats | None:
    """Return the statistics of several chains on one problem together, or None if there were none."""
    if not parts:
        return None
    total = replace(parts[0])
    for part in parts[1:]:
        total.add(part.steps, *part.betas or (0, 0))
    return total
