"""Rolling backtests: fit once, then forecast each of the last windows from all before it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax import hosts
from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.dataset import Dataset
from tcnjax.errors import InputError, check_whole
from tcnjax.evaluation.naive import seasonal_changes, seasonal_naive
from tcnjax.evaluation.scores import Evidence, Scores
from tcnjax.fitted import Fitted, check_forecast_size
from tcnjax.fitting import fit_history
from tcnjax.forecast import Forecast
from tcnjax.marginals import Marginals
from tcnjax.recipe import Recipe

NAIVE = "SeasonalNaive"


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What ``Forecaster.backtest`` returns.

    ``windows`` holds a ``Forecast`` for each cutoff, and ``actuals`` what then happened, as
    ``[series, step]`` with NaN where nothing is scored.
    """

    windows: list[Forecast]
    actuals: list[Float[np.ndarray, "series horizon"]]
    _fitted: Fitted
    _history: History
    _levels: Sequence[float]

    def __repr__(self) -> str:
        return f"Backtest({len(self.windows)} windows)\n{self.metrics.round(4)}"

    @cached_property
    def forecasts(self) -> Any:
        """``unique_id``, ``ds``, ``cutoff`` (the last time seen), ``y``, ``mean`` and quantiles."""
        frames = []
        for forecast, y in zip(self.windows, self.actuals, strict=True):
            frame, past = forecast._frame(self._levels), forecast._history
            cutoffs = past.times(np.arange(len(past)), past.lengths - 1).repeat(forecast.horizon)
            frame.insert(len(past.id_parts) + 2, "cutoff", cutoffs)
            frame.insert(len(past.id_parts) + 3, "y", y.ravel())
            frames.append(frame[frame["y"].notna()])
        return self.windows[0]._kind.convert(pd.concat(frames, ignore_index=True))

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """A row for the model and one for seasonal naive; docs/forecasts.md defines the columns."""
        rows = {scores.name: scores.summary() for scores in self._scores}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")

    def plot(self, ids: Sequence[Any] | None = None, *, history: int | None = None) -> Any:
        """Fan charts of the last window with what happened, as a Matplotlib figure."""
        from tcnjax.plots import fan_charts

        last = self.windows[-1]
        return fan_charts(
            last._history, last._marginals, last._history.find(ids), self.actuals[-1], history
        )

    def plot_calibration(self) -> Any:
        """The share of values below each quantile, against its level."""
        from tcnjax.evaluation.charts import calibration_curves

        return calibration_curves(self._scores)

    def plot_errors(self) -> Any:
        """WQL at each step of the horizon."""
        from tcnjax.evaluation.charts import errors_by_step

        return errors_by_step(self._scores)

    def report(self, path: str | PathLike[str], *others: "Backtest") -> None:
        """Write one self-contained HTML page; with ``others``, comparing their models too."""
        from tcnjax.evaluation.report import write_report

        write_report(Path(path).expanduser(), self._evidence(others))

    @cached_property
    def _scores(self) -> tuple[Scores, Scores]:
        season, first = self._fitted.problem.summary.season, self.windows[0]
        pasts, own = (
            [getattr(w, part) for w in self.windows] for part in ("_history", "_marginals")
        )
        scales = np.concatenate(
            [ragged.means(np.abs(seasonal_changes(h, season)), h.extents) for h in pasts]
        )
        floor, y = np.concatenate([m.floor for m in own]), np.concatenate(self.actuals)
        model = replace(own[0], knots=np.concatenate([m.knots for m in own]), floor=floor)
        naive = Marginals(
            np.concatenate([seasonal_naive(h, season, first.horizon) for h in pasts]), floor
        )
        return Scores(first.name, model, y, scales), Scores(NAIVE, naive, y, scales)

    def _evidence(self, others: Sequence["Backtest"]) -> Evidence:
        model, naive = self._scores
        scores = [model]
        for other in others:
            theirs = other._scores[0]
            if not np.array_equal(theirs.y, model.y, equal_nan=True):
                raise InputError("Backtests in one report must have the same data and windows.")
            repeats = sum(s.name.split()[0] == theirs.name for s in scores)
            scores.append(
                replace(theirs, name=f"{theirs.name} {repeats + 1}") if repeats else theirs
            )
        names = pd.Index(self._history.names)
        series = np.concatenate(
            [names.get_indexer(pd.Index(w._history.names)) for w in self.windows]
        )
        lengths = np.concatenate([w._history.lengths for w in self.windows])
        return Evidence([*scores, naive], self._history, series, lengths, len(self.windows))


def run_backtest(
    recipe: Recipe, data: Dataset, windows: int, stride: int | None, levels: Sequence[float]
) -> Backtest:
    """Nothing after a series' first cutoff reaches the fit."""
    history, horizon = data.history, recipe.horizon
    stride = horizon if stride is None else stride
    check_whole("windows", windows)
    check_whole("stride", stride)
    reach = horizon + (windows - 1) * stride
    with hosts.together():
        if history.lengths.max() <= reach:
            raise InputError(
                f"{windows} windows of {horizon} steps leave nothing to train on: the longest "
                f"series has {history.lengths.max()} steps. Use fewer windows or a shorter "
                "horizon."
            )
        check_forecast_size(len(history) * windows, horizon)
    fitted = fit_history(recipe, history.before(reach))
    scored = np.where(history.scored, history.y, np.nan)
    forecasts, actuals = [], []
    for back in range(reach, horizon - 1, -stride):
        forecasts.append(
            fitted.forecast(recipe, history.before(back, horizon), data.kind, recipe.training.seed)
        )
        actuals.append(
            history.window(scored, history.lengths - back, horizon)[history.lengths >= back]
        )
    if all(np.isnan(y).all() for y in actuals):
        raise InputError("The backtest windows hold no value to score: none is available.")
    return Backtest(forecasts, actuals, fitted, history, levels)
