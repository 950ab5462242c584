"""The steps that the readers share, on the way to a long table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

# A publisher that gives no dates gets these. The frequency is real, and the calendar is not.
MADE_UP_START = {"W": "1970", "B": "1970", "MS": "1970", "QS": "1900", "YS": "1900"}


def long(wide: pd.DataFrame, name: str = "y") -> pd.DataFrame:
    """From a row for each time and a column for each series."""
    ids = pd.Categorical.from_codes(np.repeat(np.arange(wide.shape[1]), len(wide)), wide.columns)
    return pd.DataFrame(
        {
            "unique_id": ids,
            "ds": np.tile(wide.index, wide.shape[1]),
            name: wide.to_numpy().T.ravel(),
        }
    )


def dated(wide: pd.DataFrame, freq: str, start: str | None = None) -> pd.DataFrame:
    """The same rows at consecutive times."""
    return wide.set_axis(pd.date_range(start or MADE_UP_START[freq], periods=len(wide), freq=freq))


def undated(series: Mapping[str, ArrayLike], freq: str) -> pd.DataFrame:
    """A long table of series that have only their values."""
    wide = pd.DataFrame({name: pd.Series(np.asarray(y, float)) for name, y in series.items()})
    return on_grid(long(dated(wide, freq)), freq)


def joined(columns: pd.DataFrame, separator: str = "/") -> pd.Series:
    """An id from several columns."""
    first, *rest = (columns[name].astype(str) for name in columns)
    return first.str.cat(rest, separator) if rest else first


def on_grid(table: pd.DataFrame, freq: str, least: int = 1) -> pd.DataFrame:
    """A row for each step from a series' first value to its last. Rows of one time are averaged,
    and a series with fewer than ``least`` values is left out."""
    series = {
        str(name): rows.drop(columns="unique_id").groupby("ds").mean().asfreq(freq)
        for name, rows in table.dropna(subset="y").groupby("unique_id", observed=True)
        if len(rows) >= least
    }
    return pd.concat(series, names=["unique_id", "ds"]).reset_index()
