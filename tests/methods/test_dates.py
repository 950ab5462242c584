"""The views of earlier months and years, against pandas' calendar and known patterns."""

import jax
import numpy as np
import pandas as pd
import pytest

from tcnjax.methods.default.dates import earlier_months, earlier_years, steps_in_week

LEADS = np.arange(1, 41)
MARKS = {  # the term that should find it, and the days
    "date": (2, lambda days: (days.month == 3) & (days.day == 1)),
    "first": (4, lambda days: days.day == 1),
    "31st": (4, lambda days: days.day == 31),
    "quarter start": (5, lambda days: days.is_quarter_start),
    "last": (7, lambda days: days.is_month_end),
    "last but two": (7, lambda days: days.days_in_month - days.day == 2),
    "quarter end": (8, lambda days: days.is_quarter_end),
}


@pytest.mark.parametrize("mark", MARKS)
def test_a_day_is_found_again_on_any_date_with_an_origin_for_each_window(mark):
    term, marked = MARKS[mark]
    today = np.int32([*np.random.default_rng(0).integers(-40_000, 70_000, 60), 19_773, -1, 11_000])
    days = [pd.DatetimeIndex((t + np.arange(-1199, 41)).astype("M8[D]")) for t in today]
    x = np.float32([marked(each) for each in days]).T
    seen = np.ones((1200, 1), "f")
    found = earlier_months(x[:1200], seen, 7, LEADS, today).terms
    np.testing.assert_allclose(found[term], x[1200:], atol=0.15)
    alone = earlier_months(x[:1200, :1], seen, 7, LEADS, today[:1]).terms
    np.testing.assert_allclose(alone, found[..., :1], atol=1e-5)


def test_dates_are_the_same_in_jax():
    x, today = np.random.default_rng(0).normal(size=(800, 3)).astype("f"), np.int32([-9, 0, 19_773])

    def terms(x, today):
        return earlier_months(x, 1 + 0 * x, 7, LEADS, today).terms

    with jax.numpy_rank_promotion("allow"):
        np.testing.assert_allclose(jax.jit(terms)(x, today), terms(x, today), atol=1e-4)


@pytest.mark.parametrize("week", [1, 5, 7, 168])
def test_earlier_years_are_carried_to_the_present_level(week):
    time = np.arange(130 * week)
    y = np.float32((3 + np.cos(2 * np.pi * time / (52 * week))) * (1 + time % week / week))
    y = y[:, None] * np.where(time < 70 * week, 1, 2).astype("f")[:, None]
    past, leads = y[: 110 * week], np.arange(1, 10 * week)
    none = np.zeros(1, "f")
    found = earlier_years(past, 1 + 0 * past, week, leads, none, none).terms
    np.testing.assert_allclose(2 * found[0], y[110 * week :][: len(leads)], rtol=0.03)
    np.testing.assert_allclose(found[3], y[110 * week :][: len(leads)], rtol=0.08)


def test_the_seasons_tell_the_steps_in_a_week():
    seasons = [(7, 364), (5, 260), (52,), (24, 168), (96, 672), (24,), (12,), (60, 1440), ()]
    assert [*map(steps_in_week, seasons)] == [7, 5, 1, 168, 672, 0, 0, 0, 0]
