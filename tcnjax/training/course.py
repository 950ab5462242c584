"""How far a fit has come. With the arrays beside it, this is all that resuming needs."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from tcnjax.errors import TrainingError

_MOST_FAILURES = 25


@dataclass
class Course:
    """One stage's progress, as JSON. The lists have an entry for each copy that trains apart."""

    stage: int
    best: list[float]
    stale: list[int]  # checks since the best
    cuts: list[int]  # times that the rate was halved
    failures: list[int]  # skipped steps in a row
    step: int = 0
    position: float = 0.0  # in planned steps; under a time limit, one step covers several
    checks: int = 0
    final_from: int | None = None  # the step at which the final pass began
    done: bool = False
    skipped: int = 0
    losses: list[float] = field(default_factory=list)  # since the last row of the log
    seconds: float = 0.0  # over all stages and restarts, as is the log
    log: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def start(cls, copies: int, before: "Course | None" = None) -> "Course":
        """The first stage, or the one that follows ``before``."""
        course = cls(0, [np.inf] * copies, [0] * copies, [0] * copies, [0] * copies)
        if before:
            course.stage, course.seconds, course.log = before.stage + 1, before.seconds, before.log
        return course

    def count(
        self, loss: Float[np.ndarray, "*copies"], finite: Bool[np.ndarray, "*copies"]
    ) -> None:
        """Take note of one step's outcome."""
        self.failures = np.where(finite, 0, np.add(self.failures, 1)).tolist()
        if finite.all():
            self.losses.append(float(loss.mean()))
        else:
            self.skipped += 1
        self.check_alive(_MOST_FAILURES)

    def check_alive(self, failures: int) -> None:
        """Raise if so many steps in a row have been skipped."""
        if max(self.failures) >= failures:
            raise TrainingError(
                f"The loss or its gradient was not finite in {failures} steps in a row, up to step "
                f"{self.step}. Lower the learning rate, or choose another head or scaling."
            )

    def judge(
        self, scores: Float[np.ndarray, " copies"], patience: int, plateau: bool
    ) -> Bool[np.ndarray, " copies"]:
        """Which copies are at their best. One that has run out of patience stays stopped."""
        better = (scores <= self.best) & np.isfinite(scores) & np.less(self.stale, patience)
        self.best = np.where(better, scores, self.best).tolist()
        stale = np.where(better, 0, np.add(self.stale, 1))
        self.stale = stale.tolist()
        cut = plateau & ~better & (stale <= patience) & (stale % max(patience // 4, 1) == 0)
        self.cuts = np.add(self.cuts, cut).tolist()
        return better

    def record(self, stage: str, validation: float | None) -> None:
        """Add a row to the log."""
        loss = float(np.mean(self.losses)) if self.losses else None
        self.log.append(
            {"stage": stage, "step": self.step, "loss": loss, "validation": validation}
            | {"skipped": self.skipped, "seconds": round(self.seconds, 3)}
        )
        self.losses, self.skipped = [], 0
