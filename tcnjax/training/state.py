"""How far training has come. With the weights, this is all that a checkpoint holds."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from tcnjax.errors import TrainingError

LOG_COLUMNS = ["stage", "step", "loss", "validation", "skipped", "seconds"]
_MOST_FAILURES = 25
# A member has diverged if its loss rose by so many times its first, and its score is then so many
# times the best member's. That factor is small, since on noisy counts a forecast that has collapsed
# to 0 has only about twice the best score.
_EXPLOSION = 10
_FAR_BEHIND = 1.2


@dataclass
class EarlyStopping:
    """The validation record of each member that trains apart; an ordinary model is one."""

    best: list[float]
    stale: list[int]  # checks since the best
    cuts: list[int]  # times that the rate was halved

    def judge(
        self, scores: Float[np.ndarray, " members"], patience: int, plateau: bool
    ) -> Bool[np.ndarray, " members"]:
        """Record a check. Returns which members are at their best; a stopped one never is."""
        better = (scores <= self.best) & np.isfinite(scores) & np.less(self.stale, patience)
        self.best = np.where(better, scores, self.best).tolist()
        stale = np.where(better, 0, np.add(self.stale, 1))
        self.stale = stale.tolist()
        cut = plateau & ~better & (stale <= patience) & (stale % max(patience // 4, 1) == 0)
        self.cuts = np.add(self.cuts, cut).tolist()
        return better


@dataclass
class LoopState:
    """One stage's progress. Some lists have an entry for each member that trains apart."""

    stage: int
    stopping: EarlyStopping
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
    dropped: list[str] = field(default_factory=list)  # why, for each member; or ""
    each_loss: list[list[float]] = field(default_factory=list)  # `losses` by member; NaN if skipped
    first_loss: list[float] = field(default_factory=list)
    exploded: list[bool] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.dropped = self.dropped or [""] * len(self.failures)
        self.exploded = self.exploded or [False] * len(self.failures)

    @property
    def alive(self) -> Bool[np.ndarray, " members"]:
        """The members that have not been dropped."""
        return np.array([not reason for reason in self.dropped])

    @classmethod
    def start(cls, members: int, before: "LoopState | None" = None) -> "LoopState":
        """The state at the start of the first stage, or of the one that follows ``before``."""
        stopping = EarlyStopping([np.inf] * members, [0] * members, [0] * members)
        state = cls(0, stopping, [0] * members)
        if before:
            state.stage, state.seconds, state.log = before.stage + 1, before.seconds, before.log
        return state

    def to_json(self) -> dict[str, Any]:
        """One flat dictionary, as a checkpoint holds it."""
        fields = asdict(self)
        return fields.pop("stopping") | fields

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "LoopState":
        """The inverse of ``to_json``."""
        stopping = EarlyStopping(*(fields.pop(name) for name in ("best", "stale", "cuts")))
        return cls(stopping=stopping, **fields)

    def count(
        self, loss: Float[np.ndarray, "*members"], finite: Bool[np.ndarray, "*members"]
    ) -> None:
        """Record one step's loss, or that the step was skipped."""
        loss, finite, alive = np.ravel(loss), np.ravel(finite), self.alive
        self.failures = np.where(finite, 0, np.add(self.failures, 1)).tolist()
        if finite[alive].all():
            self.losses.append(float(loss[alive].mean()))
        else:
            self.skipped += 1
        if len(loss) > 1:
            self.each_loss.append(np.where(finite, loss, np.nan).tolist())
            self.first_loss = self.first_loss or loss.tolist()
            usual = loss <= self.first_loss + _EXPLOSION * (np.abs(self.first_loss) + 1)
            self.exploded = (~usual | self.exploded).tolist()
        self.check_alive(_MOST_FAILURES)

    def check_alive(self, failures: int) -> None:
        """Drop the members whose last ``failures`` steps were all skipped."""
        if max(self.failures) >= failures:
            self.drop(
                np.greater_equal(self.failures, failures),
                f"the loss or its gradient was not finite in {failures} steps in a row, up to step "
                f"{self.step}",
                "Lower the learning rate, or choose another head or scaling.",
            )

    def check_scores(self) -> None:
        """Drop the members that have diverged by their best validation score."""
        best = np.array(self.stopping.best)
        self.drop(~np.isfinite(best), "the validation forecasts were never finite")
        least = best[self.alive].min()
        reason = f"the loss exploded, and the score is over {_FAR_BEHIND} times the best member's"
        self.drop((best > _FAR_BEHIND * least) & self.exploded, reason)

    def drop(
        self,
        members: Bool[np.ndarray, " members"],
        reason: str,
        remedy: str = "Lower the learning rate.",
    ) -> None:
        """Raise a ``TrainingError`` if that leaves none."""
        for number in np.flatnonzero(members & self.alive):
            self.dropped[number], self.stopping.stale[number] = reason, 2**30
        if not self.alive.any():
            raise TrainingError(f"{reason.capitalize()}. {remedy}")

    def record(self, stage: str, scores: Float[np.ndarray, " members"] | None) -> None:
        """Add a row to the log. Its validation score is the mean of the members' finite ones."""
        alive = self.alive
        scores = np.full(len(alive), np.nan) if scores is None else scores
        figures = (_mean(np.array(self.losses)), _mean(scores[alive]), self.skipped)
        row: dict[str, Any] = dict(
            zip(LOG_COLUMNS, (stage, self.step, *figures, round(self.seconds, 3)), strict=True)
        )
        if len(alive) > 1:
            each = np.reshape(self.each_loss, (-1, len(alive))).T
            row["members"] = [
                {
                    "loss": _mean(own),
                    "validation": _mean(score),
                    "skipped": int(np.isnan(own).sum()),
                }
                for own, score in zip(each, scores[:, None], strict=True)
            ]
        self.log.append(row)
        self.losses, self.each_loss, self.skipped = [], [], 0

    def sum_up(self, seeds: Sequence[int], rates: Sequence[float]) -> None:
        """Write into the log's last row what each member was, and how it ended."""
        for number, member in enumerate(self.log[-1].get("members", ())):
            score, reason = _mean(np.array([self.stopping.best[number]])), self.dropped[number]
            settings = {"seed": seeds[number], "learning_rate": rates[number]}
            member |= {**settings, "score": score, "dropped": reason}


def _mean(values: Float[np.ndarray, " n"]) -> float | None:
    """Of the finite ones, if there are any."""
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if len(finite) else None
