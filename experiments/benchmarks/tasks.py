"""The benchmark tasks and their score. Only pandas is imported, so the peers can use it too."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

QUANTILES = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
COLUMNS = [f"q{level}" for level in QUANTILES]
TABLE = Path(__file__).with_name("tasks.csv")
PUBLISHED = ["statistical", "tirex", "chronos2"]  # columns of WQL
SOURCES = ["benchmark", "benchmark_task"]  # where they were published
_MONTHS = {"MS": 1, "QS": 3, "YS": 12}


@dataclass(frozen=True)
class Task:
    """Fit once on what precedes the last ``windows`` horizons, then forecast each of them."""

    file: str
    freq: str
    horizon: int
    windows: int
    peer_context: int
    future: tuple[str, ...] = ()
    pooled: bool = True  # one WQL over all windows; if not, the mean of each window's

    @classmethod
    def of(cls, row: pd.Series) -> "Task":
        """From a row of ``read_tasks``."""
        horizon, future = int(row["horizon"]), row.dropna().get("future", "").split()
        context = int(row.dropna().get("peer_context", 4 * horizon))
        sizes = (horizon, int(row["windows"]), context)
        return cls(row["file"], row["freq"], *sizes, tuple(future), row["pooling"] != "windows")

    def load(self, folder: Path) -> pd.DataFrame:
        """Read the table. An empty covariate is 0."""
        path = folder / f"{self.file}.parquet"
        if not path.exists():
            raise SystemExit(f"{path} is missing: python -m experiments.prepare {self.file}")
        table = pd.read_parquet(path, columns=["unique_id", "ds", "y", *self.future])
        return table.astype({"unique_id": str, "y": float}).fillna(dict.fromkeys(self.future, 0))

    def splits(self, table: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """Yield the history and the rows to forecast, for each window in time order."""
        window = self.window_of(table)
        for back in reversed(range(self.windows)):
            yield table[window > back], table[window == back]

    def window_of(self, table: pd.DataFrame) -> pd.Series:
        """For each row, how many whole horizons of its series follow it."""
        time = table["ds"]
        if self.freq in _MONTHS:
            step = (time.dt.year * 12 + time.dt.month) // _MONTHS[self.freq]
        elif self.freq == "B":
            days = time.to_numpy("datetime64[D]")
            step = pd.Series(np.busday_count(days.min(), days), time.index)
        else:
            step = (time - time.min()) // self._length()
        return (step.groupby(table["unique_id"]).transform("max") - step) // self.horizon

    @property
    def season(self) -> int:
        """The shortest season, for the peers."""
        usual = {"MS": 12, "QS": 4, "YS": 1, "W": 52, "D": 7, "B": 5}.get(self.freq.split("-")[0])
        return usual or pd.Timedelta("1D") // self._length()

    def _length(self) -> pd.Timedelta:
        freq = self.freq.split("-")[0]
        return pd.Timedelta(freq if freq[0].isdigit() else f"1{freq}")


def read_tasks(path: Path = TABLE) -> pd.DataFrame:
    """A row for each task, with the figures that others have published for it."""
    table = pd.read_csv(path, index_col="task")
    optional = ["future", "group", "pooling", "peer_context", "best_peer", *PUBLISHED, *SOURCES]
    return table.reindex(columns=table.columns.union(optional, sort=False))


def score(task: Task, table: pd.DataFrame, forecasts: pd.DataFrame) -> dict[str, float]:
    """WQL over the nine deciles, and the share of values within the 0.1 and 0.9 quantiles."""
    keys = {"unique_id": str, "ds": table["ds"].dtype}
    rows = table[["unique_id", "ds", "y"]].assign(
        window=0 if task.pooled else task.window_of(table)
    )
    both = rows.dropna(subset="y").merge(forecasts[[*keys, *COLUMNS]].astype(keys), on=[*keys])
    error, levels = both[["y"]].to_numpy() - both[COLUMNS].to_numpy(float), np.array(QUANTILES)
    both = both.assign(
        loss=2 * np.maximum(levels * error, (levels - 1) * error).mean(1), size=both["y"].abs()
    )
    sums = both.groupby("window")[["loss", "size"]].sum()
    return {
        "wql": float((sums["loss"] / sums["size"]).mean()),
        "coverage": float(((error[:, 0] >= 0) & (error[:, -1] <= 0)).mean()),
        "scored": len(both),
    }
