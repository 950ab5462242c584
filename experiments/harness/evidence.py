"""Figures over several seeds, the interval of a ratio between two, and the verdict on a claim."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from experiments.harness.scoring import Trial

LEAST_SEEDS = 3
MARGIN = 0.05  # figures this close count as alike
Kind = Literal["lower", "no higher", "alike"]


@dataclass(frozen=True)
class Scores:
    """A trial for each seed, or the one trial of a method that is not ``random``."""

    trials: Sequence[Trial]
    random: bool = True

    def values(self, metric: str) -> Float[np.ndarray, "seeds 1+groups"]:
        """NaN where the method has no such figure."""
        return np.array([[part.get(metric, np.nan) for part in each] for each in self.trials])

    def mean(self, metric: str) -> float:
        """Over the seeds, on all series."""
        return float(self.values(metric)[:, 0].mean())

    def half_width(self, metric: str) -> float:
        """Of the mean's 95% interval over the seeds alone. NaN if they do not differ."""
        seeds = self.values(metric)[:, 0]
        return stats.t.ppf(0.975, len(seeds) - 1) * stats.sem(seeds) if np.ptp(seeds) else np.nan

    def changed(self, change: Callable[[dict[str, float], int], dict[str, float]]) -> "Scores":
        """``change(metrics, n)`` replaces each trial's metrics number ``n``."""
        trials = [[change(part, n) for n, part in enumerate(each)] for each in self.trials]
        return Scores(trials, self.random)


class Interval(NamedTuple):
    """A ratio and its 95% interval, which is NaN with too few seeds."""

    ratio: float
    low: float
    high: float


def interval(ours: Scores, rival: Scores | float, metric: str) -> Interval:
    """The mean figure of ``ours`` over the rival's, or over a published figure.

    The variance of the log ratio has a part for each side's seeds, and one for the choice of
    series, from a paired jackknife. Welch and Satterthwaite's formula gives the degrees of freedom.
    A published figure is of these very series, so only our seeds count against it.
    """
    sides = [ours, rival] if isinstance(rival, Scores) else [ours]
    values = [side.values(metric) for side in sides]
    theirs = values[1].mean(0) if isinstance(rival, Scores) else rival
    with np.errstate(divide="ignore", invalid="ignore"):  # a figure of 0 leaves no interval
        logs = np.log(values[0].mean(0) / theirs)
    ratio, left_out = float(np.exp(logs[0])), logs[1:]
    seeded = [each[:, 0] for each, side in zip(values, sides, strict=True) if side.random]
    if any(len(seeds) < LEAST_SEEDS for seeds in seeded) or not np.isfinite(logs).all():
        return Interval(ratio, np.nan, np.nan)
    parts = [
        (seeds.var(ddof=1) / len(seeds) / seeds.mean() ** 2, len(seeds) - 1) for seeds in seeded
    ]
    if isinstance(rival, Scores) and len(left_out) > 1:
        parts.append(((len(left_out) - 1) * left_out.var(), len(left_out) - 1))
    if (variance := sum(part for part, _ in parts)) == 0:
        return Interval(ratio, ratio, ratio)
    freedom = 1 / sum((part / variance) ** 2 / own for part, own in parts)
    factor = float(np.exp(stats.t.ppf(0.975, freedom) * np.sqrt(variance)))
    return Interval(ratio, ratio / factor, ratio * factor)


def verdict(found: Interval, kind: Kind, margin: float = MARGIN) -> str:
    """Whether the whole interval agrees with the claim, or none of it does."""
    least, most = {
        "lower": (0, 1),
        "no higher": (0, 1 + margin),
        "alike": (1 / (1 + margin), 1 + margin),
    }[kind]
    if least < found.low and found.high < most:
        return "Reproduced"
    return "Not reproduced" if found.high < least or found.low > most else "Inconclusive"
