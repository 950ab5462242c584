"""A forecast as a table: by step, by calendar period, or over a span."""

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax.data import ragged
from tcnjax.errors import InputError, check_levels
from tcnjax.forecast.spans import Spans, calendar_periods
from tcnjax.uncertainty.paths import USUAL_PATHS, Paths

if TYPE_CHECKING:
    from tcnjax.forecast.result import Forecast


def quantile_columns(
    levels: Sequence[float], values: Float[np.ndarray, "*rows levels"]
) -> dict[str, np.ndarray]:
    """The columns ``q0.1``, ``q0.5`` and so on."""
    return {f"q{q:.10g}": values[..., n].ravel().astype(float) for n, q in enumerate(levels)}


def interval_ends(name: str, percents: Sequence[float]) -> dict[str, float]:
    """The level of each end of these intervals, under the name that utilsforecast expects."""
    ends = {}
    for percent in np.atleast_1d(np.array(percents, object)):
        if not isinstance(percent, Real) or not 0 < float(percent) < 100:
            raise InputError(f"A level is a percentage between 0 and 100, not {percent!r}.")
        for side, sign in (("lo", -1), ("hi", 1)):
            ends[f"{name}-{side}-{percent}"] = 0.5 + sign * float(percent) / 200
    return ends


def step_keys(forecast: "Forecast") -> pd.DataFrame:
    """The ids and the time of each series and step."""
    history = forecast._history
    series, step = ragged.ranges(np.full(len(history), forecast.horizon))
    keys = history.keys.take(series).reset_index(drop=True)
    return keys.assign(ds=history.times_ahead(series, step))


def by_step(forecast: "Forecast", quantiles: Sequence[float]) -> pd.DataFrame:
    """A row for each series and step."""
    levels = check_levels(quantiles)
    columns = quantile_columns(levels, forecast._quantiles(levels))
    return step_keys(forecast).join(pd.DataFrame({"mean": forecast._mean.ravel(), **columns}))


def by_period(
    forecast: "Forecast", quantiles: Sequence[float], freq: str, actuals: bool
) -> pd.DataFrame:
    """A row for each series and calendar period."""
    history, levels = forecast._history, check_levels(quantiles)
    spans, stamps, partial, sold = calendar_periods(
        history, forecast.horizon, freq, actuals, forecast._kept
    )
    steps = spans.stops - spans.starts
    columns = {k: v + sold.ravel() for k, v in totals(forecast, spans, levels).items()}
    columns |= {"steps": steps.ravel(), "partial": partial.ravel()}
    columns |= {"sold": sold.ravel()} if actuals else {}
    keys = history.keys.take(np.nonzero(steps)[0]).reset_index(drop=True)
    return keys.assign(ds=stamps, **{k: v[steps.ravel() > 0] for k, v in columns.items()})


def totals(
    forecast: "Forecast", spans: Spans, levels: list[float], count: int = USUAL_PATHS
) -> dict[str, np.ndarray]:
    """The columns of the mean and the quantiles, with a row for each series and span."""
    mean, values = np.empty(spans.starts.shape), np.empty((*spans.starts.shape, len(levels)))
    source = forecast._source()

    def add_up(own: slice) -> None:
        some = Spans(spans.starts[:, own], spans.stops[:, own])

        def rank(rows: slice, drawn: Paths) -> None:
            found = np.quantile(some.sums(drawn, rows), levels, 1, method="inverted_cdf")
            values[rows, own] = np.moveaxis(found, 0, -1)

        source.each(rank, count, some.steps)
        mean[:, own] = some.sums(forecast._mean_during(some.steps)[:, None], slice(None))[:, 0]

    size = max(source.steps_at_once // int(np.ceil(np.max(spans.stops - spans.starts))), 1)
    for first in range(0, spans.starts.shape[1], size):
        add_up(slice(first, first + size))
    return {"mean": mean.ravel(), **quantile_columns(levels, values)}
