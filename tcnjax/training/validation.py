"""The windows in the held-out span, and the score of forecasts on them."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from tcnjax.core import step
from tcnjax.core.sampling import scale_shares
from tcnjax.core.setup import ConfiguredModel
from tcnjax.data import ragged
from tcnjax.data.panel import Panel
from tcnjax.models.base import Variables
from tcnjax.nn.levels import DECILES, LEVELS, decile_loss
from tcnjax.prediction.marginals import Marginals
from tcnjax.runtime import hosts
from tcnjax.runtime.runner import Rows, Runner, Seeds

_DECILES = [LEVELS.index(level) for level in DECILES]
Knots = Float[np.ndarray, "*copies windows horizon knots"]


@dataclass(frozen=True)
class Validation:
    """Back-to-back windows from each series' first hidden step. ``y`` is NaN where not scored."""

    configured: ConfiguredModel
    panel: Panel
    ends: Int[np.ndarray, " series"]  # where each series' span begins
    series: Rows
    origins: Rows
    y: Float[np.ndarray, "windows horizon"]
    size: Float[np.ndarray, " windows"]  # the series' mean |y|, in the user's units
    span: Float[np.ndarray, " windows"]  # its largest value less its smallest

    @classmethod
    def of(
        cls,
        configured: ConfiguredModel,
        panel: Panel,
        ends: Int[np.ndarray, " series"],
        most: int | None,
    ) -> "Validation":
        """At most ``most`` windows after ``ends``; the same ones each time."""
        horizon = configured.spec.horizon
        series, number = ragged.ranges(-((ends - panel.lengths) // horizon))
        origins = (ends[series] + number * horizon).astype(np.int32)
        steps = origins[:, None] + np.arange(horizon)
        rows = np.minimum(panel.offsets[series][:, None] + steps, len(panel.y) - 1)
        scored = (steps < panel.lengths[series][:, None]) & panel.scored[rows]
        kept = np.flatnonzero(scored.any(1))
        kept = np.sort(np.random.default_rng(0).permutation(kept)[:most])
        sizes = np.zeros((len(kept), 2))
        for window, one in enumerate(series[kept]):
            own = slice(panel.offsets[one], panel.offsets[one] + panel.lengths[one])
            values = configured.preprocessor.restore(panel.y[own][panel.scored[own]].astype(float))
            sizes[window] = np.abs(values).mean(), np.ptp(values)
        y = np.where(scored[kept], panel.y[rows[kept]], np.nan)
        return cls(configured, panel, ends, series[kept], origins[kept], y, *sizes.T)

    def count(self) -> int:
        """The number of scored values, over all hosts."""
        return sum(hosts.pool([int(np.sum(~np.isnan(self.y)))]))

    def exists(self) -> bool:
        """Whether any host has a window to score."""
        return any(hosts.pool([bool(self.size.any())]))

    @property
    def seeds(self) -> Seeds:
        """A seed for each window, for models that sample."""
        return np.arange(len(self.series), dtype=np.uint32)

    def knots(self, runner: Runner, variables: Variables) -> Knots:
        """Forecast the windows with ``variables``."""
        if not len(self.series):
            return np.zeros((1,) * runner.layout.stacked + (*self.y.shape, len(LEVELS)))
        return runner(step.forecast, variables, self.panel, self.series, self.origins, self.seeds)

    def errors(self, knots: Knots, metric: str | None) -> Float[np.ndarray, "*copies windows"]:
        """Each window's error, relative to its series' size (wql) or range (nrmse, nmae)."""
        preprocessor = self.configured.preprocessor
        forecast = preprocessor.restore(knots[..., _DECILES].astype(float))
        forecast = np.maximum(forecast, 0) if preprocessor.never_negative else forecast
        error = np.nan_to_num(preprocessor.restore(self.y))[..., None] - forecast
        share = ~np.isnan(self.y) / np.sum(~np.isnan(self.y), 1, keepdims=True)
        if metric == "wql":
            pinball = decile_loss(error)
            return (share * pinball).sum(-1) / np.where(self.size > 0, self.size, np.inf)
        power = 2 if metric == "nrmse" else 1
        typical = (share * np.abs(error[..., len(DECILES) // 2]) ** power).sum(-1) ** (1 / power)
        return typical / np.where(self.span > 0, self.span, np.inf)

    def score(self, knots: Knots, metric: str | None) -> Float[np.ndarray, " copies"]:
        """The mean error over all hosts. WQL weighs a window by its size, within a cap."""
        weights = scale_shares(self.size) * len(self.size) if metric == "wql" else self.span > 0
        totals = np.atleast_1d(self.errors(knots, metric) @ weights)
        parts = hosts.pool([[totals.tolist(), float(weights.sum())]])
        return sum(np.array(total) for total, _ in parts) / np.maximum(
            sum(w for _, w in parts), 1e-9
        )

    def marginals(self, knots: Float[np.ndarray, "windows horizon knots"]) -> Marginals:
        """The forecasts, rounded and clipped as a user would get them."""
        head, signed = self.configured.model.output, not self.configured.preprocessor.never_negative
        return Marginals(
            knots, np.full(len(knots), -np.inf if signed else 0), head.whole, head.ceiling
        )

    def errors_by_id(
        self, runner: Runner, variables: Variables, metric: str | None
    ) -> Float[np.ndarray, "ids copies"]:
        """Each copy's error on all the windows of each id. Ids without any get the mean."""
        every = Validation.of(self.configured, self.panel, self.ends, None)
        knots = every.knots(runner, variables)
        errors = np.array(hosts.pool(every.errors(knots, metric).T.tolist()))
        codes = np.array(hosts.pool(self.panel.static_codes[every.series, 0].tolist()))
        totals = np.zeros((self.configured.spec.static_sizes[0] + 1, errors.shape[1]))
        np.add.at(totals, codes, errors)
        counts = np.bincount(codes, minlength=len(totals))[:, None]
        own = (counts > 0) & (np.arange(len(totals)) > 0)[:, None]
        return np.where(own, totals / np.maximum(counts, 1), every.score(knots, metric))
