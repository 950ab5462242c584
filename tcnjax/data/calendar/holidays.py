"""Public holidays, and how much each one matters in a table."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.errors import InputError

Days = Int[np.ndarray, " days"]  # since 1970
_SERIES = 300
_STEPS = 20_000
_WEEKS_AROUND = 4
YEARS_AHEAD = 20
_OFFSET = 0.05  # of a series' size
_LARGEST = 3  # as a logarithm
_SIGNIFICANT = 2  # a squared t-value


def holidays_of(country: str, region: str | None, years: Sequence[int]) -> pd.Series:
    """The names of the public holidays of ``years``, by their sorted days since 1970."""
    import holidays

    countries = holidays.list_supported_countries()
    if country.upper() not in countries:
        raise InputError(f"Unknown country {country!r}. Use an ISO code, such as US, DE or IT.")
    try:
        found = holidays.country_holidays(country.upper(), subdiv=region, years=years)
    except NotImplementedError as error:
        regions = ", ".join(countries[country.upper()]) or "none"
        raise InputError(f"Unknown region {region!r} of {country}. It has: {regions}.") from error
    days = np.array(list(found), "datetime64[D]").view(np.int64)
    return pd.Series(list(found.values()), days, object).sort_index()


def fit_holiday_effects(
    history: History,
    country: str,
    region: str | None,
    days_covered: Callable[[np.ndarray, np.ndarray], tuple[Days, Days]],
) -> tuple[list[int], list[float]]:
    """Days, and how far the effect of each differs from that of the usual holiday, eve or day
    after. The largest is 1. Both lists are empty if no holiday stands out.

    ``days_covered(ticks, anchors)`` gives each step's first day, and the day after its last.
    """
    grid = history.grid
    if grid.unit not in ("clock", "day", "business") or grid.days > 7:
        return [], []
    earliest = history.end - max(_STEPS, round(1100 / grid.days))
    ticks = np.arange(max(history.first_ticks.min(), earliest), history.end)
    ticks = ticks[:: max(round(1 / 24 / grid.days), 1)]  # an hour apart will do
    first, after = days_covered(ticks, np.full(len(ticks), history.anchors[0]))
    years = np.array([first[0], after[-1]], "datetime64[D]").astype("datetime64[Y]").astype(int)
    named = holidays_of(country, region, range(years[0] + 1969, years[1] + 1971 + YEARS_AHEAD))
    named = named.str.split("; ").explode()
    days = pd.concat(
        pd.DataFrame({"day": named.index + side, "side": side, "name": named.to_numpy()})
        for side in (-1, 0, 1)
    )
    days = days[(days["side"] == 0) | ~days["day"].isin(named.index)]
    days["kind"] = days.groupby(["side", "name"]).ngroup()
    design = np.zeros((len(ticks), days["kind"].max() + 1 if len(days) else 0))
    for day, kind in days[["day", "kind"]].to_numpy():
        design[
            np.searchsorted(after, day, "right") : np.searchsorted(first, day, "right"), kind
        ] = 1
    if not (marked := design.any(1)).any():
        return [], []
    # Each marked day, and as many ordinary ones to measure the noise, as a row.
    chosen = marked | np.isin(first, first[marked] + 3 * max(round(grid.days), 1))
    by_day = pd.DataFrame(_residuals(history, ticks[chosen]).T).groupby(first[chosen]).mean()
    design = pd.DataFrame(design[chosen]).groupby(first[chosen]).max().to_numpy()
    sides = days.groupby("kind")["side"].first().to_numpy()
    effects = _own_effects(by_day.to_numpy().T, design, sides)
    found = pd.Series(effects[days["kind"]], days["day"]).groupby(level=0).sum()
    found = found[found != 0]
    return found.index.tolist(), (found / found.abs().max()).round(3).tolist()


def _residuals(
    history: History, ticks: Int[np.ndarray, " times"]
) -> Float[np.ndarray, "series times"]:
    """The log of some series at ``ticks``, less its median at that time of the nearby weeks."""
    grid = history.grid
    week = 5 // grid.count if grid.unit == "business" else round(7 / grid.days)
    chosen = history.select(np.arange(0, len(history), -(-len(history) // _SERIES)))
    steps = ticks[:, None] + max(week, 1) * np.arange(-_WEEKS_AROUND, _WEEKS_AROUND + 1)
    found = np.full((len(chosen), len(ticks)), np.nan)
    for series, rows in enumerate(ragged.spans(chosen.extents)):
        y, own = np.append(chosen.y[rows], np.nan), steps - chosen.first_ticks[series]
        y = y - np.fmin.reduce(y, initial=0)
        if np.nansum(y):
            logs = np.log(y / np.nanmean(y) + _OFFSET)[
                np.where(own < 0, -1, own.clip(max=len(y) - 1))
            ]
            others = np.delete(logs, _WEEKS_AROUND, 1)
            found[series] = logs[:, _WEEKS_AROUND] - ragged.medians(others)
    return found.clip(-_LARGEST, _LARGEST)


def _own_effects(
    rest: Float[np.ndarray, "series days"],
    design: Float[np.ndarray, "days kinds"],
    sides: Int[np.ndarray, " kinds"],
) -> Float[np.ndarray, " kinds"]:
    """Each kind's effect less the common one of its side, shrunk to 0 by its standard error."""
    seen, rest = ~np.isnan(rest), np.nan_to_num(rest)
    # Some series rise where others fall, so they are added along their first principal component.
    means = rest @ design / np.maximum(seen @ design, 1)
    loadings = np.linalg.svd(means, full_matrices=False)[0][:, 0]
    loadings *= np.sign(loadings.sum()) or 1
    weights = np.abs(loadings) @ seen
    y, design = (loadings @ rest)[weights > 0] / weights[weights > 0], design[weights > 0]
    common = design @ (sides[:, None] == np.array([-1, 0, 1]))
    x = np.hstack([design, common, np.ones((len(y), 1))])
    inverse = np.linalg.inv(x.T @ x + 0.1 * np.eye(x.shape[1]))
    noise = np.sum((y - x @ (inverse @ x.T @ y)) ** 2) / max(len(y) - np.linalg.matrix_rank(x), 1)
    # The effects that do not stand out are pooled, and the others are measured from that pool.
    kinds, penalties = len(sides), np.full(x.shape[1], 0.1)
    penalties[:kinds] = 1
    for _ in range(10):
        effects = np.linalg.solve(x.T @ x + np.diag(penalties), x.T @ y)[:kinds]
        penalties[:kinds] = _SIGNIFICANT * (noise + 1e-6) / (effects**2 + 1e-12)
    return np.where(effects**2 * design.sum(0) > 0.1 * (noise + 1e-6), effects, 0)
