"""Reading a table of forecasts that was made elsewhere, or earlier."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax.config import CovariateRoles, Reading
from tcnjax.data.history import History
from tcnjax.data.origins import steps_at, times_in
from tcnjax.data.ragged import Sizes
from tcnjax.errors import InputError, check_choice, listing
from tcnjax.io.files import Source, read_cells
from tcnjax.io.parsing import roles
from tcnjax.io.parsing.columns import ONLY_SERIES, checked_numbers, standardise
from tcnjax.io.parsing.numbers import numeric_share
from tcnjax.io.parsing.times import looks_like_dates
from tcnjax.io.raw import RawTable, as_text, plain
from tcnjax.notes import Note, about, warning

_POINTS = ("mean", "forecast", "yhat", "prediction", "predictions", "pointforecast", "fcst")
_LEVEL = re.compile(r"[qQ]?[-_ ]?(0?\.\d+)|[pPqQ][-_ ]?(\d\d?(?:\.\d+)?)")  # q0.1, 0.1, p10
_INTERVAL = re.compile(r"(.+)-(lo|hi)-(\d\d?(?:\.\d+)?)")  # as utilsforecast has them
_USUAL_NAME = "Forecast"


class ForecastTable(NamedTuple):
    """The rows of a table that belong to a series of a history. Steps count from its start."""

    name: str
    series: Sizes
    steps: Sizes
    origins: Sizes  # the first step after the row's cutoff
    point: Float[np.ndarray, " rows"]
    levels: list[float]
    quantiles: Float[np.ndarray, "rows levels"]
    notes: list[Note]


def read_forecasts(source: Source, history: History, name: str | None) -> ForecastTable:
    """``name`` picks one of several models in the table, and otherwise only labels it."""
    keys, reading = history.source.keys, Reading(dayfirst=history.source.dayfirst)
    raw = read_cells(source, reading)
    name = _keep_one_model(raw, name)
    if is_summed := bool(raw.find("steps") and raw.find("partial")):  # as to_frame(freq=) writes
        raw.frame = raw.frame[
            ~pd.Series(as_text(raw.frame["partial"])).isin(["True", "1"]).to_numpy()
        ]
        is_summed = (
            pd.to_numeric(raw.frame["steps"]).max() > 1
            and history.log is None
            and history.grid.days < 7
        )
    ids = list(filter(None, map(raw.find, keys.ids)))
    ids = ids if len(ids) == len(keys.ids) and not raw.find("unique_id") else []
    time, cutoff = raw.find("ds") or raw.find(keys.time), raw.find("cutoff")
    point, levels = _value_columns(raw, [*ids, time, cutoff], keys.target, name)
    guessed, actual = [], raw.find("y") or raw.find(keys.target)
    if name is None:
        usual = point is None or point in levels or plain(point) in (*_POINTS, "median", "y")
        name = _USUAL_NAME if usual or point == raw.find(keys.target) else str(point)
        if not usual and actual not in (None, point):
            guessed = [
                warning(
                    "forecast_column",
                    f"Took {point!r} as the forecast, not {actual!r}. name (--name) overrides it.",
                )
            ]
    beside = {column: f"{column} " for column in (*levels, cutoff) if column}
    raw.frame = raw.frame.assign(**{copy: raw.frame[column] for column, copy in beside.items()})
    raw.frame = raw.frame.drop(columns=[column for column in beside if column != point])
    raw.grid, reading = (
        history.grid,
        replace(reading, id_col=ids or None, time_col=time, target_col=point),
    )
    if point is not None:
        reading = replace(reading, layout="long")
    standardise(raw, reading, CovariateRoles(past=tuple(beside.values())))
    values = np.array([checked_numbers(raw, beside[c], None) for c in levels], float)
    values = values.reshape(len(levels), len(raw.frame)).T
    series, notes = _series(raw, history)
    kept = (series >= 0) & raw.frame["y"].notna().to_numpy() & ~np.isnan(values).any(1)
    if empty := np.sum((series >= 0) & ~kept):
        notes.append(
            warning(
                "empty_forecasts",
                f"Left out {empty:,} rows of the forecasts that have an empty cell.",
            )
        )
    if not kept.any():
        raise InputError("The forecasts have no row without an empty cell.")
    raw.frame, series = raw.frame[kept], series[kept]
    steps = _steps(raw, "ds", history, series)
    if cutoff:
        origins = _steps(raw, beside[cutoff], history, series) + 1
    else:
        origins = pd.Series(steps).groupby(series).transform("min").to_numpy()
    _refuse(raw, steps < origins, "is not after its cutoff")
    twice = pd.DataFrame({"series": series, "origin": origins, "step": steps}).duplicated()
    _refuse(raw, twice.to_numpy(), "comes twice. Add a column 'cutoff' that tells them apart")
    apart = pd.Series(steps).sort_values().groupby([pd.Series(series), pd.Series(origins)]).diff()
    if is_summed or apart.min() > 1:
        raise InputError(
            f"The forecasts are for longer periods than the actuals' steps of {history.grid}. Sum "
            "the actuals alike, with freq and aggregate (--freq W-SUN --aggregate sum)."
        )
    rows = (series, steps, origins, raw.frame["y"].to_numpy())
    return ForecastTable(name, *rows, list(levels.values()), values[kept], guessed + notes)


def _keep_one_model(raw: RawTable, name: str | None) -> str | None:
    """Of a table with a column ``model``, keep the rows of one."""
    if (column := raw.find("model")) is None:
        return name
    labels = pd.Series(as_text(raw.frame[column]))
    if labels.nunique() > 1:
        check_choice("The table holds several models, so name (--name)", name, labels.unique())
        raw.frame = raw.frame[(labels == name).to_numpy()]
    raw.frame = raw.frame.drop(columns=column)
    return name or labels[0]


def _value_columns(
    raw: RawTable, keys: list[str | None], target: str, name: str | None
) -> tuple[str | None, dict[str, float]]:
    """The column of the point forecast, and the level of each quantile's column, lowest first.

    The first is None for a wide table.
    """
    free = [column for column in raw.frame.columns if column not in keys]
    ends = {column: found for column in free if (found := _INTERVAL.fullmatch(column))}
    levels = {c: 0.5 for c in free if plain(c) == "median"}
    for column in free:
        if found := _LEVEL.fullmatch(column):
            levels[column] = float(found[1]) if found[1] else float(found[2]) / 100
    rest = [c for c in free if c not in (*ends, *levels) and not roles.is_named_id(c)]
    if not (ends or levels) and looks_like_dates(pd.Series(rest, dtype="string")).sum() > 1:
        return None, {}
    numbers = [column for column in rest if numeric_share(raw.frame[column]) > 0.5]
    others = [column for column in numbers if plain(column) not in ("y", plain(target))]
    middle = sorted(levels, key=lambda column: abs(levels[column] - 0.5))[:1]
    points = [c for c in numbers if c == name] or [c for c in numbers if plain(c) in _POINTS][:1]
    points = points or list(dict.fromkeys(found[1] for found in ends.values()))
    points = points or middle or others or numbers
    if len(points) > 1 and not any(map(roles.is_named_id, free)) and keys[:-2] == []:
        return None, {}  # a column for each series
    if len(points) != 1:
        raise InputError(
            f"Cannot tell which column holds the forecasts; there are {listing(raw.frame, 20)}. "
            "Call it 'forecast', or pass its name (--name)."
        )
    for column, found in ends.items():
        if found[1] == points[0]:
            levels[column] = 0.5 + float(found[3]) / (200 if found[2] == "hi" else -200)
    once = {round(level, 10): column for column, level in levels.items() if level > 0}
    return points[0], {once[level]: level for level in sorted(once)}


def _series(raw: RawTable, history: History) -> tuple[Sizes, list[Note]]:
    codes, ids = pd.factorize(raw.frame["unique_id"])
    names = pd.Index(as_text(ids))
    if len(history) == len(names) == 1 and ONLY_SERIES in (names[0], history.names[0]):
        return codes, []
    found = history.positions(names)
    if (found < 0).all():
        raise InputError(
            f"The forecasts are of {listing(names, 3)}, but the actuals are of "
            f"{listing(history.names, 3)}. Give both the same ids."
        )
    text = "Left out the forecasts of series that the actuals lack: $ids."
    return found[codes], about(names[found < 0], "unknown_series", text)


def _steps(raw: RawTable, column: str, history: History, series: Sizes) -> Sizes:
    grid = history.grid
    times = times_in(raw, column, history, Reading(dayfirst=history.source.dayfirst))
    off = ~grid.holds(grid.instants(times), history.anchors[series])
    _refuse(raw, off, f"has a {column.strip()} between the actuals' steps of {grid}")
    return steps_at(history, series, times)


def _refuse(raw: RawTable, wrong: np.ndarray, fault: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        name, time = (str(raw.frame[column].iloc[row]) for column in ("unique_id", "ds"))
        time = time.removesuffix(" 00:00:00")
        raise InputError(f"The forecast of {name!r} for {time} ({raw.where(row)}) {fault}.")
