"""What recurs by the calendar in a table's mean residual: special days, pay days, the year's shape.

A residual has a value for each day or week, and is NaN where the table has none. Each function
gives an effect for all of them, so also for the dates ahead.
"""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from tcnjax.data import ragged

Days = Int[np.ndarray, " rows"]  # since 1970
Curve = Float[np.ndarray, " rows"]
ByYear = Float[np.ndarray, "years rows"]

_ODDS = 0.002  # of a special day
_SKIPPED = 0.1  # the chance of a year without it
_VARIATION = 0.2  # of its size


def _at(residual: Curve, rows: Int[np.ndarray, "years rows"]) -> ByYear:
    inside = np.clip(rows, 0, len(residual) - 1)
    return np.where(rows == inside, residual[inside], np.nan)


def _median(values: ByYear) -> Curve:
    return np.nan_to_num(ragged.medians(values.T))


def _easter(years: np.ndarray) -> Days:
    """Easter Sunday of each year, in days since 1970."""
    each, where = np.unique(np.clip(years.astype(int) + 1970, 1584, 4099), return_inverse=True)
    dates = [(pd.Timestamp(year, 1, 1) + pd.offsets.Easter()).date() for year in each]
    return np.array(dates, "datetime64[D]").view(np.int64)[where].reshape(years.shape)


def _noise(residual: Curve, days: Days) -> Curve:
    """The usual size of the residual at each time of year, since summers may be wilder."""
    dates, known = days.view("datetime64[D]"), ~np.isnan(residual)
    usual = 1.48 * np.nanmedian(np.abs(residual)) + 1e-4
    place = (dates - dates.astype("datetime64[Y]")).astype(int)
    total, count = (
        np.convolve(np.tile(np.bincount(place[known], v, 366), 3), np.bartlett(61), "same")
        for v in (np.minimum(np.abs(residual[known]), 4 * usual), None)
    )
    return (1.25 * (total + usual) / (count + 1))[366 + place]


def special_days(residual: Curve, weekdays: Curve, days: Days) -> Curve:
    """Days that stand out year after year, found without a list of holidays.

    A day may recur on its date, on its weekday within a span of dates (the fourth Thursday of
    November), or with Easter. Each such rule names a day in every year. The rules are averaged by
    how likely it is that those days share an effect. ``weekdays`` is the usual effect of each
    day's weekday.
    """
    dates, noise = days.view("datetime64[D]"), _noise(residual, days)
    year = dates.astype("datetime64[Y]")
    years = np.unique(year[~np.isnan(residual)])[:, None]
    shift, from_easter = (years - year).astype(int), days - _easter(year)
    # A month's last three days count from its end.
    anchor = (days + 3).view("datetime64[D]").astype("datetime64[M]")
    same = ((anchor + (years - year)) + (dates - anchor)).view(np.int64) - days[0]
    by_date = _at(residual, same)
    by_easter = _at(residual, _easter(years) + from_easter - days[0])
    easter_odds = np.where(abs(from_easter) <= 2, 10, 0.4 * (abs(from_easter - 5) <= 57))
    stands_out = abs(_median(by_date)) > 2 * noise
    # Each rule: its odds, its days' residuals, and the effect that they imply for this day.
    rules: list[Any] = [(1.0, by_date, by_date), (easter_odds, by_easter, by_easter)]
    rules.append((stands_out, by_date, _at(residual + weekdays, same) - weekdays))  # to one level
    moved = (np.arange(len(days)) - same + 3) % 7 - 3  # to the nearest such weekday
    near = np.where(abs(moved) <= 1, _at(residual, same + moved), np.nan)
    for before in range(7):
        found = _at(residual, same - before + (moved + before) % 7)
        # The last Thursday is often the fourth, so the years with nearly this date have a veto.
        agrees = _median(near) * _median(found) >= 0.4 * _median(found) ** 2
        rules.append((0.2 * (agrees | np.isnan(near).all(0)), found, found))

    def density(error: ByYear, scale: Curve) -> ByYear:  # Student's t with 4 degrees of freedom
        return (1 + (error / scale) ** 2 / 4) ** -2.5 / scale

    fade = 0.5 ** (np.minimum(abs(shift), (years[-1] - years).astype(int)) / 8)
    total, odds = np.zeros(len(days)), np.ones(len(days))
    for usual, actual, implied in rules:
        size, count = _median(implied), (~np.isnan(implied)).sum(0)
        scale = np.hypot(noise, _VARIATION * size)
        ratio = density(implied - size, scale) / density(actual, noise)
        evidence = np.nansum(fade * np.log(_SKIPPED + (1 - _SKIPPED) * ratio), 0)
        luck = scale / np.sqrt(np.maximum(count, 1)) / (abs(size) + 4 * noise)  # Occam's factor
        own = _ODDS * usual * luck * np.exp(np.minimum(evidence, 200)) * (count > 0)
        total, odds = total + own * size * np.where(count > 1, 1, 0.7), odds + own
    return total / odds


def days_of_the_month(residual: Curve, days: Days) -> Curve:
    """The mean at each day of the month, shrunk. The last three are counted from the end."""
    dates, known = days.view("datetime64[D]"), ~np.isnan(residual)
    month = dates.astype("datetime64[M]")
    left = (month + np.timedelta64(1, "M") - dates).astype(int)
    key = np.where(left <= 3, 31 + left, (dates - month).astype(int))
    limit = 4 * np.nanmedian(abs(residual))
    values, count = np.clip(residual[known], -limit, limit), np.bincount(key[known], minlength=35)
    means = np.bincount(key[known], values, 35) / np.maximum(count, 1)
    noise = ((values - means[key[known]]) ** 2).sum() / max(len(values) - (count > 0).sum(), 1)
    noise = noise / np.maximum(count, 1)
    signal = max(np.mean((means**2 - 1.6 * noise)[count > 0]), 0)
    return (means * signal / (signal + noise + 1e-12))[key]


def shape_of_the_year(residual: Curve, rows_in_a_year: float) -> Curve:
    """A fading mean of the years, shrunk by how well the other years predict each one."""
    rows, last = np.arange(len(residual)), np.flatnonzero(~np.isnan(residual))[-1]
    reach = int(len(rows) / rows_in_a_year) + 1
    apart = np.arange(-reach, reach + 1)[:, None]
    others = rows + np.round(apart * rows_in_a_year).astype(int)
    values = _at(residual, others)
    weights = ~np.isnan(values) * 0.5 ** (np.maximum(last - others, 0) / rows_in_a_year / 4)
    values, elsewhere = np.nan_to_num(values), weights * (apart != 0)
    guess = (values * elsewhere).sum(0) / (elsewhere.sum(0) + 1e-30)
    doubt = 0.1 * rows_in_a_year * np.nanmean(residual**2) + 1e-30
    agreement = weights[reach] @ (guess * values[reach])
    factor = (agreement + 0.7 * doubt) / (weights[reach] @ guess**2 + doubt)
    return np.clip(factor, 0, 1) * (values * weights).sum(0) / (weights.sum(0) + 1e-30)


def trading_days(days: Days, months: int) -> Float[np.ndarray, "rows 5"]:
    """How a period of ``months`` differs from the same one in other years: in its working days,
    in two contrasts of weekdays, in its length, and in its share of Easter.

    Each period begins with the month that begins within the 28 ``days`` of its row.
    """
    month = (days + 27).view("datetime64[D]").astype("datetime64[M]")
    bounds = (month, month + np.timedelta64(months, "M"))
    first, after = (m.astype("datetime64[D]").view(np.int64)[:, None] for m in bounds)
    count = (after + 2 - np.arange(7)) // 7 - (first + 2 - np.arange(7)) // 7  # Mondays first
    feast = _easter(month.astype("datetime64[Y]"))[:, None] + np.array([-4, -2, 0, 1, 3])
    columns = [
        count[:, :5].sum(1) - count.sum(1) * 5 / 7,
        count[:, 4] - count[:, 0],
        count[:, 5] - count[:, 6],
        count.sum(1),
        ((first <= feast) & (feast < after)).mean(1),
    ]
    table = pd.DataFrame(np.column_stack(columns))
    return (table - table.groupby(month.astype(int) % 12).transform("mean")).to_numpy()
