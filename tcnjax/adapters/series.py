"""What the adapters share: another library's series become a table and a plan."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax.errors import InputError, check_levels
from tcnjax.forecaster import Forecaster

ROLES = ("future", "past", "static")
_KEYS = ["unique_id", "ds"]


class Series(NamedTuple):
    """One series at one origin. ``ahead`` sets the origin, so ``y`` may end in empty values."""

    id: str
    times: pd.Index
    ahead: pd.Index  # the times to forecast
    y: Float[np.ndarray, " times"]
    future: Mapping[str, np.ndarray] = {}  # over the times, and then those ahead
    past: Mapping[str, np.ndarray] = {}
    static: Mapping[str, Any] = {}


@contextmanager
def extra(name: str) -> Iterator[None]:
    """Around the imports of the library ``name``."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This adapter needs {error.name}: pip install 'tcnjax[{name}]'.", name=error.name
        ) from error


def stamps(index: pd.Index) -> pd.Index:
    """Periods as times, in any century: a week's last day, and the start of any other."""
    if not isinstance(index, pd.PeriodIndex):
        return index
    days = index.asfreq("D", "END") if index.freqstr.lstrip("0123456789")[0] == "W" else index
    return pd.Index(days.asfreq("us", "START").asi8.view("datetime64[us]"))  # type: ignore[attr-defined]


def fit(series: Sequence[Series], model: Any, options: Mapping[str, Any]) -> Forecaster:
    """A Forecaster with ``options``, fitted on the times before each series' origin."""
    if not series:
        raise InputError("There is no series to fit on.")
    roles: Any = {role: [f"{role} {name}" for name in getattr(series[0], role)] for role in ROLES}
    forecaster = Forecaster(model, horizon=len(series[0].ahead), **roles, **options)
    return forecaster.fit(_history(series))


def forecast(
    forecaster: Forecaster, series: Sequence[Series], quantiles: Sequence[float]
) -> Float[np.ndarray, "series horizon 1+quantiles"]:
    """The mean and then the quantiles, in the order of ``series``."""
    history, plan = _history(series), _plan(series)
    levels = check_levels(quantiles)
    frame = forecaster.predict(history, future=plan).to_frame(levels)
    rows = plan[_KEYS].merge(frame.astype(plan[_KEYS].dtypes), how="left", on=_KEYS)
    if (lacking := rows["mean"].isna()).any():
        name, time = rows.loc[lacking, _KEYS].iloc[0]
        raise InputError(f"{time} is not among the next steps of series {name!r}.")
    values = rows.drop(columns=_KEYS).to_numpy(float).reshape(len(series), forecaster.horizon, -1)
    return values[..., [0, *(1 + levels.index(level) for level in quantiles)]]


def _keys(series: Sequence[Series], times: list[pd.Index]) -> pd.DataFrame:
    """With the static covariates, which a series that has no value yet takes from the plan."""
    labels = pd.DataFrame([one.static for one in series]).add_prefix("static ")
    labels = labels.assign(unique_id=[one.id for one in series])
    rows = labels.take(np.repeat(np.arange(len(series)), list(map(len, times))))
    return rows.reset_index(drop=True).assign(ds=times[0].append(times[1:]))


def _history(series: Sequence[Series]) -> pd.DataFrame:
    table = _keys(series, [one.times for one in series])
    table["y"] = np.concatenate([one.y for one in series], dtype=float)
    for role in ("future", "past"):
        for name in getattr(series[0], role):
            columns = [getattr(one, role)[name][: len(one.times)] for one in series]
            table[f"{role} {name}"] = np.concatenate(columns)
    return table


def _plan(series: Sequence[Series]) -> pd.DataFrame:
    """A harness cannot be asked to fill a gap, so an empty number is the last one, or else 0."""
    plan = _keys(series, [one.ahead for one in series])
    for name in series[0].future:
        columns = []
        for one in series:
            values, known = one.future[name], len(one.times) + len(one.ahead)
            if len(values) < known:
                raise InputError(f"The covariate {name!r} of {one.id!r} ends before the horizon.")
            if values.dtype.kind == "f" and np.isnan(values[len(one.times) : known]).any():
                values = pd.Series(values).ffill().fillna(0).to_numpy()
            columns.append(values[len(one.times) : known])
        plan[f"future {name}"] = np.concatenate(columns)
    return plan
