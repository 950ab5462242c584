"""The forecast of a hierarchy: which series count, what its sums say, and each level's result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float

from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.data.opening_hours import closed_ahead
from tcnjax.hierarchy.joint import Joint
from tcnjax.hierarchy.levels import Level, Sums, levels_of
from tcnjax.hierarchy.summing import Aligned, Drivers
from tcnjax.notes import Note, about
from tcnjax.uncertainty.changes import Change
from tcnjax.uncertainty.marginals import Marginals
from tcnjax.uncertainty.paths import Paths

_BEYOND = 0.25  # of a covariate's range in the past


@dataclass(frozen=True)
class Tree:
    """The series of a history that has one origin for all, and their sums."""

    history: History
    horizon: int
    season: int

    @cached_property
    def sums(self) -> Sums:
        """The sums that are forecast on their own."""
        return Sums.of(self.history)

    @cached_property
    def aligned(self) -> Aligned:
        """The series side by side."""
        return Aligned(self.history, self.horizon)

    @cached_property
    def ended(self) -> Bool[np.ndarray, " series"]:
        """The series that have long had no value while others had, and that nothing plans for."""
        history, valued = self.history, self.history.valued_lengths()
        ends = history.first_ticks + valued
        latest = ends[valued > 0].max(initial=ends.min())
        silent = latest - ends > max(2 * self.horizon, self.season)
        ahead = history.window(history.present, history.lengths, self.horizon)
        return silent & (valued > 0) & ~(ahead == 1).any(1)

    @cached_property
    def idle(self) -> Bool[np.ndarray, " series"]:
        """The series that are forecast as 0: those that have ended, or have only ever been 0."""
        history = self.history
        zeros = ragged.sums((history.y == 0) & history.scored, history.extents)
        others = ragged.sums(np.abs(history.y) > 0, history.extents)
        return self.ended | ((zeros > 0) & (others == 0))

    def notes(self) -> list[Note]:
        """A note for each rule that was needed."""
        ids, seen = self.history.ids, ~np.isnan(self.aligned.y) & ~self.ended[:, None]
        ended = (
            "Forecast 0 for $count series that have long had no value, and so have ended: $ids. To "
            "keep one, list it in the plan."
        )
        zero = "Forecast 0 for $count series that have only been 0: $ids."
        holed = (
            "$count series begin late, end early or have holes: $ids. Where one has no value, the "
            "history of its sums counts it at its usual share."
        )
        return [
            *about(ids(self.ended), "ended", ended),
            *about(ids(self.idle & ~self.ended), "only_zeros", zero, "info"),
            *about(ids((~seen & seen.any(0)).any(1) & ~self.ended), "holes", holed, "info"),
        ]

    def history_of_sums(self, drivers: Drivers) -> History:
        """Of ``sums``, with the future covariates ``drivers``."""
        labels = pd.DataFrame({"unique_id": self.sums.names})
        return self.aligned.summed(self.sums.matrix, labels, self.ended, drivers)

    def history_of(self, level: Level) -> History:
        """Of the sums of one level."""
        return self.aligned.summed(level.matrix, level.labels, self.ended)

    def has_weight(self, sums: History) -> Bool[np.ndarray, "sums horizon"]:
        """Where the forecast from ``history_of_sums`` is of what the series' forecasts add up to.

        It is not where a series is new or closed, nor under a plan unlike any in the sum's past,
        nor if the sum has no recent value.
        """
        apart = closed_ahead(self.history, self.horizon) | np.isnan(self.aligned.y).all(1)[:, None]
        has_weight = self.sums.matrix @ (apart & ~self.idle[:, None]) == 0
        recent = np.maximum(sums.lengths - max(self.season, self.horizon), 0)
        has_weight &= (sums.valued_lengths() > recent)[:, None]
        for column in sums.columns.values():
            if isinstance(column, np.ndarray):
                past = np.where(np.isnan(sums.y), np.nan, column)
                low, high = (f.reduceat(past, sums.offsets)[:, None] for f in (np.fmin, np.fmax))
                ahead = sums.window(column, sums.lengths, self.horizon)
                has_weight &= ~(np.abs(ahead - np.clip(ahead, low, high)) > _BEYOND * (high - low))
        return has_weight


@dataclass(frozen=True)
class Levels:
    """The forecasts of a tree's levels. They sum the series after any ``change``."""

    tree: Tree
    joint: Joint
    change: Change | None = None

    def of(self, columns: Sequence[str]) -> tuple[Level, Marginals]:
        """Any columns of the hierarchy make a level, in any order."""
        level = Level.of(self.tree.history, columns)
        for known, rows in self._declared():
            if set(known.columns) == set(columns):
                return level, self._all[rows][_same_sums(level, known)]
        return level, self.joint.summed(level.matrix, self.change)

    def paths(self, level: Level, rows: slice, count: int) -> Paths:
        """Of some sums of ``level``."""
        return self.joint.summed_paths(level.matrix[rows], count, self.change)

    @cached_property
    def mean(self) -> Float[np.ndarray, "series horizon"]:
        """What each series adds to the mean of its sums."""
        mean = self.joint.marginals.mean().astype(float)
        return self.change.of(mean) if self.change else mean

    def counting(self, cells: Bool[np.ndarray, "series horizon"]) -> "Levels":
        """These levels, with only ``cells`` counted."""
        return self if cells.all() else replace(self, change=Change.times(cells))

    def _declared(self) -> list[tuple[Level, slice]]:
        sizes = np.array([len(level.labels) for level in self._levels])
        return list(zip(self._levels, ragged.spans(sizes), strict=True))

    @cached_property
    def _levels(self) -> list[Level]:
        return levels_of(self.tree.history)

    @cached_property
    def _all(self) -> Marginals:
        """All levels at once, since drawing the series' values is most of the work."""
        matrix = scipy.sparse.vstack([level.matrix for level in self._levels], "csr")
        return self.joint.summed(matrix, self.change)


def _same_sums(level: Level, other: Level) -> np.ndarray:
    """For each sum of ``level``, its number in ``other``, which has the same ones."""
    return other.owners[np.unique(level.owners, return_index=True)[1]]
