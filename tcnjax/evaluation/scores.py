"""A backtest's scores by window and by series."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from tcnjax.data.history import History
from tcnjax.forecast.scores import Scores

NAIVE = "SeasonalNaive"


@dataclass(frozen=True)
class ScoredWindows:
    """The series and the window of each row of a backtest's ``Scores``."""

    history: History
    series: Int[np.ndarray, " rows"]
    lengths: Int[np.ndarray, " rows"]  # steps of history at the row's cutoff
    windows: Int[np.ndarray, " rows"]

    def times(self, y: Float[np.ndarray, "rows horizon"], rows: Any = slice(None)) -> pd.Index:
        """The first and the last time with a value ``y``, of each of ``rows`` that has any."""
        seen, series, lengths = ~np.isnan(y[rows]), self.series[rows], self.lengths[rows]
        steps = lengths + np.array([seen.argmax(1), y.shape[1] - 1 - seen[:, ::-1].argmax(1)])
        return self.history.times(np.tile(series[seen.any(1)], 2), steps[:, seen.any(1)].ravel())

    def by_window(self, model: Scores, naive: Scores | None = None) -> pd.DataFrame:
        """A row for each window with a value, counted from 1."""
        table = _table(model, naive, self.windows)
        times = [self.times(model.y, self.windows == window) for window in table.index]
        dates = pd.DataFrame(
            [(one.min(), one.max()) for one in times], table.index, ["first", "last"]
        )
        return dates.join(table).set_axis(pd.Index(table.index + 1, name="window"))

    def by_series(self, model: Scores, naive: Scores | None = None) -> pd.DataFrame:
        """A row for each series with a value; those with the largest share of the loss first."""
        table = _table(model, naive, self.series).sort_values(
            "loss_share", ascending=False, kind="stable"
        )
        return self.history.keys.take(table.index.to_numpy()).join(table).reset_index(drop=True)


def _table(model: Scores, naive: Scores | None, groups: Int[np.ndarray, " rows"]) -> pd.DataFrame:
    own = model.grouped(groups[:, None])
    own["naive_wql"] = np.nan if naive is None else naive.grouped(groups[:, None])["wql"]
    own["loss_share"] = own["loss"] / (own["loss"].sum() or np.nan)
    return own[["values", "y", "mean", "wql", "naive_wql", "bias", "coverage80", "loss_share"]]


@dataclass(frozen=True)
class ReportData:
    """What a report is made from. All scores are on the same cells."""

    models: list[Scores]
    naive: Scores | None  # if the series have a past
    rows: ScoredWindows
    levels: dict[str, pd.DataFrame]  # ``Backtest.levels`` of each model that has a hierarchy
    blemished: dict[str, pd.DataFrame]  # ``Backtest.blemished`` of each fitted model
    anomalies: pd.DataFrame  # what any of them sets aside
    notes: list[str]

    @property
    def scores(self) -> list[Scores]:
        """The models', and then any baseline's."""
        return [*self.models, *filter(None, [self.naive])]
