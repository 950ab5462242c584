"""Which dates are forecast: by ``start``, by the plan, or by each series' end; and closed hours."""

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj

DAYS, AHEAD = pd.date_range("2024-01-01", periods=140), pd.date_range("2024-05-20", periods=7)
ZERO_SHOT = tj.Training(steps=0)


def truth(times, level):
    return level * (1 + (pd.DatetimeIndex(times).day_of_week == 5))


def rows(times, **levels):
    rng = np.random.default_rng(0)
    return pd.concat(
        pd.DataFrame({"unique_id": name, "ds": times, "price": rng.random(len(times))}).assign(
            y=truth(times, level) * rng.normal(1, 0.02, len(times))
        )
        for name, level in levels.items()
    )


TABLE = pd.concat([rows(DAYS, a=10), rows(DAYS[:-2], late=20), rows(DAYS[:40], old=30)])


def fitted(table=TABLE, horizon=7, **options):
    return tj.Forecaster(horizon=horizon, training=ZERO_SHOT, **options).fit(table)


def assert_right(forecast, times, **levels):
    frame = forecast.to_frame()
    assert forecast.ids == list(levels) and frame["ds"].tolist() == len(levels) * times.tolist()
    expected = np.concatenate([truth(times, level) for level in levels.values()])
    np.testing.assert_allclose(frame["q0.5"], expected, rtol=0.1)


def test_where_ends_differ_and_nobody_decided_a_note_says_so(caplog):
    caplog.set_level("WARNING", "tcnjax")
    forecast = fitted().predict()
    assert forecast.to_frame().groupby("unique_id")["ds"].min().dt.day.tolist() == [20, 18, 10]
    assert "2 end early: 'late', 'old'" in forecast.notes[0] and forecast.notes[0] in caplog.text


@pytest.mark.parametrize("context", [None, 56], ids=["in the context", "beyond it"])
def test_start_carries_every_series_to_one_origin(context):
    forecast = fitted(context=context).predict(start="2024-05-20")
    assert_right(forecast, AHEAD, a=10, late=20, old=30)
    assert len(forecast.notes) == 1 and "Carried 2 series over up to 100 steps" in forecast.notes[0]


def test_an_earlier_start_does_not_look_at_later_values():
    model, start = fitted(), DAYS[100].date()
    spoilt = TABLE.assign(y=TABLE["y"].where(TABLE["ds"] < DAYS[100], 999))
    forecast = model.predict(pd.concat([spoilt, rows(DAYS[120:], young=5)]), start=start)
    pd.testing.assert_frame_equal(forecast.to_frame(), model.predict(start=start).to_frame())
    assert "begin later: 'young'" in forecast.notes[-1]


def test_start_names_the_next_step_of_the_grid_in_its_zone_or_is_refused():
    weeks = fitted(rows(pd.date_range("2024", periods=30, freq="W-SUN", tz="Asia/Tokyo"), a=1))
    assert weeks.predict(start="30 July 2024").to_frame()["ds"][0] == pd.Timestamp(
        "2024-08-04", tz="Asia/Tokyo"
    )
    for start, cause in (
        ("soon", "such as 2024-08-04"),
        (5, "dates"),
        ("2020-01-01", "before start"),
        ("2424-01-01", "steps after"),
    ):
        with pytest.raises(tj.InputError, match=cause):
            weeks.predict(start=start)


@pytest.mark.parametrize("form", ["plan", "rows with no target"])
def test_the_plan_decides_the_dates_and_the_series(form):
    plan = rows(AHEAD, a=0, late=0).drop(columns="y")
    if form == "plan":
        forecast = fitted(future="price").predict(future=plan)
    else:
        forecast = fitted(
            pd.concat([TABLE, rows(DAYS[-2:], late=np.nan), plan]), future="price"
        ).predict()
    assert_right(forecast, AHEAD, a=10, late=20)
    assert "the plan lacks: 'old'" in forecast.notes[0]


def test_a_plan_with_no_id_or_no_covariate_decides_too():
    plan = rows(AHEAD + pd.Timedelta(days=3), a=0)
    forecast = fitted(future="price").predict(future=plan[["ds", "price"]])
    assert_right(forecast, pd.DatetimeIndex(plan["ds"]), a=10, late=20, old=30)
    assert_right(
        fitted().predict(future=plan[["unique_id", "ds"]]), pd.DatetimeIndex(plan["ds"]), a=10
    )


@pytest.mark.parametrize(("absent", "zone"), [("missing", "Europe/Berlin"), ("zero", None)])
def test_closed_hours_get_no_demand_and_need_no_plan(absent, zone):
    hours = pd.date_range("2024-03-04", periods=24 * 42, freq="h", tz=zone)
    hours = hours[(hours.hour >= 9) & (hours.hour < 18) & (hours.day_of_week < 6)]
    table = rows(hours[hours < "2024-04-06"], shop=40)
    plan = rows(hours[hours >= "2024-04-06"], shop=0).drop(columns="y")
    forecast = fitted(table, 72, future="price", absent=absent).predict(future=plan)
    frame = forecast.to_frame()
    open_ = frame["ds"].isin(hours)
    assert frame["ds"][0].hour == 18 and open_.sum() == 18
    np.testing.assert_allclose(frame["q0.5"], open_ * truth(frame["ds"], 40), rtol=0.15, atol=1)
    if absent == "missing":
        assert (
            not forecast.paths(20)[0][:, ~open_].any()
            and "Forecast 0 for 54 steps" in forecast.notes[0]
        )


@pytest.mark.parametrize(("end", "freq"), [("2024-04-03", "h"), ("2024-10-30", "30min")])
def test_a_day_keeps_its_shape_on_the_local_clock_after_a_clock_change(end, freq):
    times = pd.date_range(end=end, periods=1000, freq=freq, tz="Europe/Berlin")
    noise = np.random.default_rng(0).normal(0, 3, len(times))
    table = pd.DataFrame({"ds": times, "y": 50 + 50 * (times.hour == 8) + noise})
    model = tj.Forecaster(horizon=48, training=tj.Training(steps=0)).fit(table)
    frame = model.predict().to_frame()
    np.testing.assert_allclose(frame["q0.5"], 50 + 50 * (frame["ds"].dt.hour == 8), atol=6)


def test_a_weekday_is_closed_for_the_one_shop_that_never_has_it_but_not_by_chance():
    sparse = rows(DAYS[-28:], sparse=9).sample(9, random_state=0)
    table = pd.concat([rows(DAYS, a=10), rows(DAYS[DAYS.day_of_week != 0], b=10), sparse])
    means = fitted(table).predict(start=AHEAD[0]).to_frame()["mean"]
    assert np.flatnonzero(means == 0).tolist() == [7]


@pytest.mark.parametrize("freq", ["h", "15min"])
@pytest.mark.parametrize("change", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("hours_before", [50, 11, -9])
def test_a_clock_change_near_the_origin_moves_no_step(freq, change, hours_before):
    end = pd.Timestamp(change, tz="Europe/Berlin") - pd.Timedelta(hours=hours_before)
    times = pd.date_range(end - pd.Timedelta(days=40), end, freq=freq)
    noise = np.random.default_rng(0).normal(1, 0.03, len(times))
    table = pd.DataFrame({"ds": times, "y": np.where(times.hour % 12 > 5, 100, 10) * noise})
    model = tj.Forecaster(horizon=72 if freq == "h" else 288, training=tj.Training(steps=0))
    found = model.fit(table).predict().to_frame()
    np.testing.assert_allclose(found["mean"], np.where(found.ds.dt.hour % 12 > 5, 100, 10), atol=10)
