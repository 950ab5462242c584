"""One model's forecasts beside what happened."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from tcnjax import metrics
from tcnjax.uncertainty.levels import DECILES, decile_loss
from tcnjax.uncertainty.marginals import Marginals

_TAIL = (0.95, 0.99)


@dataclass(frozen=True)
class Scores:
    """A row is one series in one window. ``y`` is NaN where nothing is scored."""

    name: str
    marginals: Marginals
    mean: Float[np.ndarray, "rows horizon"]
    y: Float[np.ndarray, "rows horizon"]
    scales: Float[np.ndarray, " rows"]  # of MASE
    point: bool = False  # whether it was given without quantiles, and so has no intervals

    @cached_property
    def deciles(self) -> Float[np.ndarray, "rows horizon 9"]:
        """The quantiles that WQL is taken over."""
        return self.marginals.quantiles(DECILES)

    @cached_property
    def inside(self) -> Float[np.ndarray, "rows horizon"]:
        """The chance of lying in the 80% interval, with ties broken at random."""
        if self.point:
            return np.full(self.y.shape, np.nan)
        return np.diff(self.marginals.below(self.y, (0.1, 0.9)))[..., 0]

    def summary(self) -> dict[str, float]:
        """Squared errors are those of the mean, and absolute errors those of the median."""
        y, median, mean = self.y, self.deciles[..., 4], self.mean
        return {
            "wql": metrics.wql(y, self.deciles, DECILES),
            "ql50": metrics.quantile_loss(y, median, 0.5),
            "ql90": metrics.quantile_loss(y, self.deciles[..., 8], 0.9),
            "nd": metrics.nd(y, median),
            "nrmse": metrics.nrmse(y, mean),
            "smape": metrics.smape(y, median),
            "mase": metrics.mase(y, median, self.scales),
            "mae": metrics.mae(y, median),
            "rmse": metrics.rmse(y, mean),
            "coverage80": float(self.inside[~np.isnan(y)].mean()),
            "tail": metrics.wql(y, self.marginals.quantiles(_TAIL), _TAIL),
            "bias": float(mean.sum(where=~np.isnan(y), dtype=float) / (np.nansum(y) or np.nan) - 1),
        }

    def grouped(self, groups: Int[np.ndarray, "#rows #horizon"]) -> pd.DataFrame:
        """For each group of cells: the sums of the loss, |y|, y and the mean; and the scores."""
        error = self.y[..., None] - self.deciles
        cells = {
            "group": np.broadcast_to(groups, self.y.shape),
            "loss": decile_loss(error),
            "size": np.abs(self.y),
            "y": self.y,
            "mean": self.mean,
            "coverage80": self.inside,
        }
        frame = pd.DataFrame({name: values[~np.isnan(self.y)] for name, values in cells.items()})
        grouped = frame.groupby("group")
        sums = grouped.sum().assign(values=grouped.size(), coverage80=grouped["coverage80"].mean())
        wql = sums["loss"] / sums["size"].where(sums["size"] > 0)
        return sums.assign(wql=wql, bias=sums["mean"] / sums["y"].where(sums["y"] != 0) - 1)

    def calibration(self, levels: list[float]) -> Float[np.ndarray, " levels"]:
        """The share of the values below the quantile at each level."""
        return self.marginals.below(self.y, levels)[~np.isnan(self.y)].mean(0)
