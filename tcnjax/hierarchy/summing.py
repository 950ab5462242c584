"""The history of sums of series that begin late, end early or have holes.

A sum is of the same series at every step, or a new store would look like growth. So a series that
has no value at a step is counted at its usual share of those that have one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tcnjax.config import CovariateRoles
from tcnjax.data import ragged
from tcnjax.data.history import Column, History
from tcnjax.hierarchy.levels import Sparse
from tcnjax.io.raw import as_text

Steps = Float[np.ndarray, "series steps"]
Drivers = Mapping[str, tuple[str, str | None]]  # a sum's covariate: its column, and its category
_CELLS = 30_000_000
_MOST_STEPS = 100_000
_LEAST_SHARE = 0.5
_MOST_SHARES = 6
_SHARED = "\0"  # in place of a category: whichever all series have


@dataclass(frozen=True)
class Aligned:
    """The latest steps of all series, side by side. ``ahead`` steps follow the latest value."""

    history: History
    ahead: int = 0

    @cached_property
    def steps(self) -> int:
        """How many precede those ``ahead``."""
        history = self.history
        span = history.end - history.first_ticks[history.lengths > 0].min(initial=history.end - 1)
        return int(min(span, max(_CELLS // len(history), 8 * self.ahead), _MOST_STEPS))

    def of(self, values: np.ndarray, ahead: int = 0) -> Steps:
        """Per-row ``values`` at these steps; NaN outside a series."""
        history, size = self.history, self.steps + ahead
        result = np.full((len(history), size), np.nan, np.float32)
        begins = history.end - self.steps - history.first_ticks
        for row, begin, rows in zip(result, begins, ragged.spans(history.extents), strict=True):
            part = values[rows][max(begin, 0) : max(begin + size, 0)]
            row[max(-begin, 0) :][: len(part)] = part
        return result

    @cached_property
    def y(self) -> Steps:
        """NaN where there is no value, or it was not available."""
        return self.of(np.where(self.history.scored, self.history.y, np.nan))

    @cached_property
    def usual(self) -> tuple[Float[np.ndarray, " series"], Float[np.ndarray, " series"]]:
        """Each series' mean and its mean size, allowing for when it has values."""
        seen, y = (~np.isnan(self.y)).astype(np.float32), np.nan_to_num(self.y)
        absolute, index = np.abs(y), np.ones(self.steps, np.float32)
        for _ in range(5):
            exposure = np.maximum(seen @ index, 1e-6)
            size = absolute.sum(1) / exposure
            index = absolute.sum(0) / np.maximum(size @ seen, 1e-30)
        return y.sum(1) / exposure, size

    def summed(
        self,
        matrix: Sparse,
        labels: pd.DataFrame,
        left_out: Bool[np.ndarray, " series"],
        drivers: Drivers | None = None,
    ) -> History:
        """The history of each row of ``matrix``. A step is missing if most of the sum is."""
        history, (mean, size), seen = self.history, self.usual, ~np.isnan(self.y)
        matrix, y = matrix * ~left_out, np.nan_to_num(self.y)
        weights = matrix * (size + np.float32(1e-6 * size.max() + 1e-20)) * seen.any(1)
        there, whole = weights @ seen, weights.sum(1)[:, None]
        total = matrix.astype(float) @ y
        if not seen.all():
            total += ((matrix * mean) @ ~seen) * (matrix @ np.abs(y)) / np.maximum(there, 1e-30)
        known = np.pad(there > _LEAST_SHARE * whole, ((0, 0), (0, self.ahead)))
        total = np.where(known, np.pad(total, ((0, 0), (0, self.ahead))), np.nan)
        firsts = np.where(known.any(1), known.argmax(1), self.steps)
        kept = np.arange(known.shape[1]) >= firsts[:, None]
        columns = {name: self._driver(weights, *how, kept) for name, how in (drivers or {}).items()}
        return replace(
            history,
            covariates=CovariateRoles(future=tuple(columns)),
            source=replace(history.source, keys=replace(history.source.keys, ids=(*labels,))),
            labels=labels,
            anchors=np.full(len(labels), history.anchors[np.argmax(history.lengths)]),
            first_ticks=history.end - self.steps + firsts,
            lengths=self.steps - firsts,
            extents=kept.sum(1),
            y=total[kept],
            present=np.ones(kept.sum(), bool),
            columns=columns,
        )

    def drivers(self, categories: Mapping[str, list[str]]) -> dict[str, tuple[str, str | None]]:
        """How the future covariates carry over to a sum. ``categories`` names the categorical.

        A number becomes its mean. A category that all series share stays one, and any other
        becomes the shares of its commonest values.
        """
        found: dict[str, tuple[str, str | None]] = {}
        for name in self.history.covariates.future:
            if name not in categories:
                found[f"mean {name}"] = (name, None)
                continue
            codes, labels = self._codes(name)
            if not (np.fmin.reduce(codes) < np.fmax.reduce(codes)).any():
                found[f"same {name}"] = (name, _SHARED)
                continue
            counts = np.bincount(codes[~np.isnan(codes)].astype(int))
            for code in np.argsort(-counts, kind="stable")[1 : _MOST_SHARES + 1]:
                found[f"share {name}={labels[code]}"] = (name, labels[code])
        return found

    def _codes(self, name: str) -> tuple[Steps, list[str]]:
        column = pd.Categorical(self.history.columns[name])
        recode, labels = pd.factorize(pd.Index([*as_text(column.categories), ""]))
        codes = np.where(self.history.present, recode.astype(np.float32)[column.codes], np.nan)
        return self.of(codes, self.ahead), list(labels)

    def _driver(
        self, weights: Sparse, name: str, category: str | None, kept: Bool[np.ndarray, "sums steps"]
    ) -> Column:
        if category is None:
            values = self.of(np.asarray(self.history.columns[name], np.float32), self.ahead)
        else:
            codes, labels = self._codes(name)
            if category == _SHARED:
                shared = np.nan_to_num(np.fmax.reduce(codes), nan=-1).astype(np.int32)
                shared = np.broadcast_to(shared, kept.shape)[kept]
                return pd.Categorical.from_codes(shared, pd.Index(labels, dtype=object))
            chosen = labels.index(category) if category in labels else -1
            values = np.where(np.isnan(codes), codes, codes == chosen)
        weights = weights.astype(float)  # so that a constant's mean is that constant
        there = weights @ ~np.isnan(values)
        mean = weights @ np.nan_to_num(values) / np.where(there > 0, there, np.nan)
        return mean[kept].astype(np.float32)
