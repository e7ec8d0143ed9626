"""What the Glauber chains of a run did, for its result."""

from dataclasses import dataclass, replace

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

    def __add__(self, other: "Tally") -> "Tally":
        total = replace(self)
        total.add(other.steps, *other.betas or (0, 0))
        return total

    def report(self) -> GlauberReport:
        beta_min, beta_max = self.betas or (None, None)
        return GlauberReport(
            steps=self.steps,
            beta_min=beta_min,
            beta_max=beta_max,
            beta_threshold=self.threshold,
            under_threshold=None
            if beta_max is None or self.threshold is None
            else beta_max <= self.threshold,
        )
