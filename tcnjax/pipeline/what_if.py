"""The difference between the forecasts under two plans."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tcnjax.config import Names, names
from tcnjax.data import ragged
from tcnjax.errors import InputError, listing
from tcnjax.forecast.frames import by_step, step_keys
from tcnjax.forecast.result import Forecast
from tcnjax.hierarchy.levels import Level


def compared(
    base: Forecast, other: Forecast, quantiles: Sequence[float], by: Names
) -> pd.DataFrame:
    """Both means, their difference, and the change in each quantile; for each series or sum."""
    if base.ids != other.ids or not step_keys(base).equals(step_keys(other)):
        raise InputError("The two plans must hold the same series, from the same times.")
    one, two = (_frame(each, quantiles, by) for each in (base, other))
    keys = list(one.columns[: one.columns.get_loc("mean")])  # type: ignore[misc]
    change = two.drop(columns=keys) - one.drop(columns=keys)
    change = change.add_suffix("_difference").rename(columns={"mean_difference": "difference"})
    return one[keys].assign(base=one["mean"], alternative=two["mean"]).join(change)


def _frame(forecast: Forecast, quantiles: Sequence[float], by: Names) -> pd.DataFrame:
    """Means add up for any group. Quantiles of a sum need a hierarchy."""
    history, roles = forecast._history, forecast._history.covariates
    if by is None or "unique_id" in names(by):
        return by_step(forecast, quantiles)
    if roles.hierarchy is not None and {*names(by)} <= {*roles.level_columns}:
        return by_step(forecast.by(by), quantiles)
    if not {*names(by)} <= {*history.labels.columns}:
        raise InputError(
            f"by takes the columns that have one value for each series, which are "
            f"{listing(history.labels.columns)}; not {listing(names(by))}."
        )
    level = Level.of(history, [*dict.fromkeys(names(by))])
    owners = level.owners[ragged.ranges(np.full(len(history), forecast.horizon))[0]]
    means = pd.Series(forecast._mean.ravel(), name="mean")
    sums = means.groupby([owners, step_keys(forecast)["ds"]]).sum().reset_index("ds")
    return level.labels.join(sums).reset_index(drop=True)
