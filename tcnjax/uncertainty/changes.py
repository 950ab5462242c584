"""A change to a finished forecast: each step's demand is multiplied, and an amount is added.

Overrides, prices and the cells that a backtest leaves out are all such changes. No factor is
negative, so a quantile of the changed demand is the changed quantile, and so is the mean.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float

from tcnjax.uncertainty.paths import Paths, PathSource, Work

ByStep = Float[np.ndarray, "series horizon"]
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill the unit interval evenly


@dataclass(frozen=True)
class Change:
    """The changed demand is ``factor * demand + added``."""

    factor: ByStep
    added: ByStep

    @classmethod
    def times(cls, factor: ByStep) -> Self:
        """One that adds nothing."""
        return cls(factor.astype(float), np.zeros(factor.shape))

    def __getitem__(self, cells: Any) -> "Change":
        return Change(self.factor[cells], self.added[cells])

    def then(self, later: "Change") -> "Change":
        """This one, followed by ``later``."""
        return Change(later.factor * self.factor, later.of(self.added))

    def of(self, values: Float[np.ndarray, "series horizon *n"]) -> np.ndarray:
        """The changed ``values``."""
        more = (..., *[None] * (values.ndim - self.factor.ndim))
        return (values * self.factor[more] + self.added[more]).astype(values.dtype)

    def of_paths(self, paths: Paths) -> Paths:
        """The changed ``paths``."""
        return self.of(paths.swapaxes(1, 2)).swapaxes(1, 2)

    @property
    def touched(self) -> Bool[np.ndarray, "series horizon"]:
        """The cells that it changes."""
        return (self.factor != 1) | (self.added != 0)

    @property
    def breaks_units(self) -> Bool[np.ndarray, " series"]:
        """The series in which it can make a fraction of a whole number."""
        return ((self.factor % 1 != 0) | (self.added % 1 != 0)).any(1)


@dataclass(frozen=True)
class ChangedPaths:
    """The paths of a ``source`` after a change. Those of the series ``in_units`` stay whole."""

    source: PathSource
    change: Change
    in_units: Bool[np.ndarray, " series"]

    @property
    def steps_at_once(self) -> int:
        return self.source.steps_at_once

    def each(self, work: Work, count: int, steps: slice, series: int | None = None) -> None:
        def changed(rows: slice, paths: Paths) -> None:
            paths, whole = self.change[rows, steps].of_paths(paths), self.in_units[rows]
            paths[whole] = in_whole_units(paths[whole], np.arange(count)[:, None] * _GOLDEN % 1)
            work(rows, paths)

        self.source.each(changed, count, steps, series)


def in_whole_units(values: Float[np.ndarray, "*cells steps"], ahead: Any) -> np.ndarray:
    """Round the running sum down, with a head start between 0 and 1. So the sum of any span is off
    by less than a unit, and over evenly spread head starts it is right on average."""
    return np.diff(np.floor(values.cumsum(-1, float) + ahead), prepend=0)
