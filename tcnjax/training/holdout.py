"""The windows in the validation span, and the score of forecasts on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from tcnjax.core.sampling import scale_shares
from tcnjax.core.setup import ConfiguredModel
from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.data.panel import Panel
from tcnjax.data.ragged import Sizes
from tcnjax.training.windows import Knots, Windows
from tcnjax.uncertainty.levels import DECILES, LEVELS, decile_loss
from tcnjax.uncertainty.marginals import Marginals
from tcnjax.uncertainty.residuals import Residuals

_DECILES = [LEVELS.index(level) for level in DECILES]
_MARGIN = 0.6  # over the root of the scored values: the gain in score that is clear
_VALUES_PER_ORIGIN = 100  # the most independent values at one origin, however many series
_IN_SAMPLE_WINDOWS = 256  # that are scored
_IN_SAMPLE_VALUES = 15  # the independent values that they are worth


@dataclass(frozen=True)
class Holdout(Windows):
    """Back-to-back windows from each series' first hidden step, and what happened in them."""

    lengths: Sizes  # of each series; 0 for one that is left out of training
    ends: Sizes  # where each series' span begins
    y: Float[np.ndarray, "windows horizon"]  # NaN where not scored
    size: Float[np.ndarray, " windows"]  # the series' mean |y|
    span: Float[np.ndarray, " windows"]  # its largest value less its smallest
    signed: bool  # whether forecasts may be negative
    in_sample: bool = False  # whether networks train on these windows too

    @classmethod
    def of(
        cls,
        history: History,
        horizon: int,
        lengths: Sizes,
        ends: Sizes,
        most: int | None,
        signed: bool,
        **fields: Any,
    ) -> "Holdout":
        """At most ``most`` windows between ``ends`` and ``lengths``; the same ones each time."""
        series, number = ragged.ranges(-((ends - lengths) // horizon))
        origins, counted = (ends[series] + number * horizon).astype(np.int32), history.scored
        steps = origins[:, None] + np.arange(horizon)
        rows = np.minimum(history.offsets[series][:, None] + steps, len(history.y) - 1)
        scored = (steps < lengths[series][:, None]) & counted[rows]
        kept = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(scored.any(1)))[:most])
        size, span = np.zeros((2, len(kept)))
        for window, one in enumerate(series[kept]):
            own = slice(history.offsets[one], history.offsets[one] + lengths[one])
            values = history.y[own][counted[own]]
            size[window], span[window] = np.abs(values).mean(), np.ptp(values)
        y = np.where(scored[kept], history.y[rows[kept]], np.nan).astype(np.float32)
        seeds, floor = np.arange(len(y), dtype=np.uint32), np.full(len(y), -np.inf if signed else 0)
        windows = (history, series[kept], origins[kept], seeds, floor)
        return cls(*windows, lengths, ends, y, size, span, signed, **fields)

    def from_steps(self, ends: Sizes, most: int | None, in_sample: bool = False) -> "Holdout":
        """Other windows of the same history."""
        shape = (self.y.shape[1], self.lengths, ends, most, self.signed)
        return self.of(self.history, *shape, in_sample=in_sample, _panels=self._panels)

    def at_most(self, most: int | None) -> "Holdout":
        """The windows that a smaller ``most`` keeps, which are among these."""
        if most is None or len(self) <= most:
            return self
        return self.from_steps(self.ends, most, self.in_sample)

    @cached_property
    def last_windows(self) -> "Holdout":
        """Where nothing is held out, the last horizon can still expose a bad network."""
        ends = self.lengths - np.minimum(self.y.shape[1], self.lengths // 3)
        return self.from_steps(ends, _IN_SAMPLE_WINDOWS, in_sample=True)

    @cached_property
    def exists(self) -> bool:
        """Whether there is a window to score."""
        return bool(self.size.any())

    def clear_gain(self) -> float:
        """A score is clearly beaten by one that is under this share of it."""
        return 1 - _MARGIN / np.sum(~np.isnan(self.y)) ** 0.5

    def errors(self, knots: Knots, metric: str | None) -> Float[np.ndarray, "*members windows"]:
        """Each window's error, relative to its series' size (wql) or range (nrmse, nmae)."""
        forecast = np.maximum(knots[..., _DECILES], self.floor[:, None, None], dtype=float)
        error = np.nan_to_num(self.y)[..., None] - forecast
        share = ~np.isnan(self.y) / np.sum(~np.isnan(self.y), 1, keepdims=True)
        if metric in (None, "wql"):
            return (share * decile_loss(error)).sum(-1) / np.where(self.size > 0, self.size, np.inf)
        power = 2 if metric == "nrmse" else 1
        typical = (share * np.abs(error[..., len(DECILES) // 2]) ** power).sum(-1) ** (1 / power)
        return typical / np.where(self.span > 0, self.span, np.inf)

    def score(self, knots: Knots, metric: str | None = None) -> Float[np.ndarray, " members"]:
        """The mean error. WQL weighs a window by its size, within a cap."""
        weights = self._shares if metric in (None, "wql") else self.span > 0
        return np.atleast_1d(self.errors(knots, metric) @ weights) / max(weights.sum(), 1e-9)

    def evidence(self, knots: Knots) -> float:
        """How many independent values the windows are worth.

        The steps of a window err together, a few large errors may make up the score, and all
        series share the shocks of one time.
        """
        losses = self.errors(knots, "wql") * self._shares
        values = (
            2 * (losses.sum() ** 2 + 1e-30) / (losses @ losses + 1e-30) * self.y.shape[1] ** 0.5
        )
        evidence = 1 / (1 / values + len(set(self.series)) / (_VALUES_PER_ORIGIN * len(self)))
        return min(evidence, _IN_SAMPLE_VALUES) if self.in_sample else evidence

    def residuals(self, configured: ConfiguredModel, knots: Knots) -> Residuals:
        """What the errors teach, on the scale that the model is trained on."""
        head, transform = configured.head, configured.preprocessor.transform
        forecast = Marginals(transform(knots), self.floor, head.whole, head.ceiling)
        return Residuals.fit(forecast, transform(self.y))

    @cached_property
    def _shares(self) -> Float[np.ndarray, " windows"]:
        return scale_shares(self.size) * len(self)

    def _encode(self, configured: ConfiguredModel) -> Panel:
        return configured.encode(self.history)._replace(lengths=self.lengths.astype(np.int32))
