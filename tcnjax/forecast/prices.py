"""The price of each series at each step, as users give it."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax.config import CovariateRoles
from tcnjax.data import ragged
from tcnjax.data.history import History, as_column
from tcnjax.data.later import date_columns, named
from tcnjax.data.origins import span_of, steps_at, times_in
from tcnjax.data.preprocessor import numbers_of
from tcnjax.errors import InputError, listing
from tcnjax.forecast.spans import for_each_series
from tcnjax.inventory.cells import Table, open_cells
from tcnjax.io.parsing.columns import checked_numbers
from tcnjax.io.parsing.extras import mask_missing

ByRow = Float[np.ndarray, " rows"]


def opened(prices: Any, roles: CovariateRoles, reading: dict[str, Any]) -> Any:
    """A table as its cells. Any other form stays as it is."""
    is_column = isinstance(prices, str) and prices in roles.all
    if is_column or isinstance(prices, Real | Mapping | pd.Series | Table):
        return prices
    return open_cells("prices", prices, {}, (), reading)


def prices_of(history: History, prices: Any) -> ByRow:
    """For each row of a ``history`` that holds its steps ahead, from ``opened`` prices. A price
    holds until the next. Every step ahead must have one; in the past, NaN is none."""
    if isinstance(prices, Table):
        rows = _from_table(history, prices)
    elif not isinstance(prices, str):
        rows = np.repeat(for_each_series(history, prices, "price"), history.extents)
    elif prices in history.columns:
        rows = numbers_of(history.columns[prices], prices)
    else:
        rows = np.repeat(numbers_of(as_column(history.labels[prices]), prices), history.extents)
    rows = rows[ragged.last_known(~np.isnan(rows), history.extents)].astype(float)
    series, step = ragged.ranges(history.extents)
    if (wrong := np.flatnonzero(~(rows >= 0) & (step >= history.lengths[series]))).size:
        time = span_of(history.times(series[wrong[:1]], step[wrong[:1]]))
        raise InputError(
            f"Each step to forecast needs a price of at least 0, and "
            f"{listing(history.ids(np.unique(series[wrong])), 5)} have none, first at {time}."
        )
    return rows


def in_money(history: History, prices: ByRow) -> History:
    """Where nothing was sold, no price is needed."""
    return replace(history, y=np.where(history.y == 0, 0, history.y * prices))


@named("prices")
def _from_table(history: History, table: Table) -> ByRow:
    (raw, ids, used), reading = table.rows(history), table.reading
    mask_missing(raw, reading)
    taken = [*filter(None, map(raw.find, used))]
    time = reading.time_col and raw.need(reading.time_col, "time")
    times = [*filter(None, (time, raw.find("ds"), raw.find(history.source.keys.time)))]
    times = times[:1] or date_columns(raw, taken)
    rest = [name for name in raw.frame.columns if name not in (*taken, *times)]
    name = raw.need(reading.target_col, "price") if reading.target_col else raw.find("price")
    if len(times) > 1 or not (name or len(rest) == 1):
        raise InputError(
            "Give the ids, a column named price, and at most one of times; or name these in "
            f"target_col and time_col. The columns are {listing(raw.frame.columns, 20)}."
        )
    values = checked_numbers(raw, name or str(rest[0]), reading.decimal)
    given = pd.DataFrame({"series": history.positions(ids), "time": 0, "step": 0})
    given["price"] = values.to_numpy(float, na_value=np.nan)
    raw.frame = raw.frame[kept := ((given["series"] >= 0) & given["price"].notna()).to_numpy()]
    given = given[kept]
    if times and len(given):
        found = times_in(raw, times[0], history, reading)
        given["time"] = found.array
        given["step"] = steps_at(history, given["series"].to_numpy(), found).clip(0)
    if (twice := given.duplicated(["series", "time"]) & ~given.duplicated()).any():
        row = int(twice.argmax())
        name = history.names[given["series"].iloc[row]]
        raise InputError(
            f"{name!r} has a second price{' for a time' * len(times)} in {raw.where(row)}."
        )
    given = given.sort_values("time").drop_duplicates(["series", "step"], keep="last")
    given = given[given["step"] < history.extents[given["series"]]]
    rows = np.full(len(history.y), np.nan)
    rows[history.offsets[given["series"]] + given["step"]] = given["price"]
    return rows
