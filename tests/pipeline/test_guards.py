"""Stock-outs, closed shops, bounds, far plans, holidays and events."""

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tcnjax.cli import main
from tcnjax.data.calendar.events import read_events
from tests.cases import HORIZON, assert_same, fit, plan, sales, tiny
from tests.methods.test_pretrained import ZERO_SHOT, bands, either, forecaster, long


@pytest.mark.parametrize("name", ["pretrained", "deepar"])
def test_unavailable_steps_act_as_empty_cells_in_training_and_forecasting(name):
    table = sales().assign(stocked=lambda t: 1 * (t.index % 70 % 9 != 5))
    models = [
        fit(
            tiny(name),
            table.assign(y=table["y"].where(table["stocked"] > 0, fill)),
            {"available": "stocked"},
        )
        for fill in (0, np.nan)
    ]
    assert_same(*(model.variables for model in models))
    np.testing.assert_array_equal(*(model.predict(future=plan(table)).paths(5) for model in models))


@pytest.mark.parametrize("labels", [[0, 1], ["closed", "open"]], ids=["number", "category"])
@pytest.mark.parametrize("name", ["pretrained", "deepar"])
@pytest.mark.slow
def test_a_covariate_under_which_nothing_was_sold_gives_zero(name, labels, tmp_path):
    table = sales()
    opened = table.index % 70 % 11 != 3
    table = table.assign(y=table["y"] * opened, promotion=np.take(labels, 1 * opened))
    fit(tiny(name), table).save(tmp_path / "m")
    ahead = plan(table, np.take(labels, np.tile([1, 0, 1, 1, 1], 6)))
    forecast = tj.Forecaster.load(tmp_path / "m").predict(future=ahead)
    assert not forecast.paths(20)[..., 1].any() and not bands(forecast)[..., 1].any()
    assert (bands(forecast)[1][:, [0, 2]] > 3).all()
    assert "6 steps with a value of 'promotion'" in forecast.notes[-1]


def test_a_closure_holds_only_for_the_series_that_show_it():
    holiday, rng = np.arange(207) % 25 == 2, np.random.default_rng(0)
    y = np.array(
        [rng.poisson(50, 207) * ~holiday, rng.poisson(50, 207), rng.poisson(0.3, 207) * ~holiday]
    )
    table = long(np.where(np.arange(207) < 200, y, np.nan), holiday=1 * holiday)
    forecast = forecaster(ZERO_SHOT, future="holiday").fit(table).predict()
    closed, open_, by_chance = forecast.to_frame()["mean"][2::7]
    assert closed == 0 and open_ > 40 and by_chance > 0.03


@pytest.mark.parametrize("name", ["pretrained", "deepar", "seasonalnaive"])
def test_bounds_hold_for_quantiles_paths_and_sums(name):
    options = {
        "preparation": tj.Preparation(bounds=(15, 50)),
        "hierarchy": [],
        "future": None,
        "static": None,
    }
    forecast = fit(name if name == "seasonalnaive" else tiny(name), options=options).predict()
    for values in (forecast.paths(200), forecast.to_frame([0.001, 0.999]).iloc[:, 2:].to_numpy()):
        assert (values.min(), values.max()) == (15, 50)
    assert bands(forecast.by([]))[1].min() > 6 * 15


@pytest.mark.parametrize("bounds", [(5, 5), (3,), "ab", (0, "high"), (np.nan, 1), 4])
def test_bounds_must_be_a_range(bounds):
    with pytest.raises(tj.InputError, match="low below high"):
        tj.Preparation(bounds=bounds)


def test_the_command_takes_bounds_and_no_screen(tmp_path, capsys):
    table = sales()[["unique_id", "ds", "y"]]
    table.loc[3, "y"] = 1e9
    table.to_csv(file := tmp_path / "sales.csv", index=False)
    words = [
        "forecast",
        str(file),
        "--horizon",
        str(HORIZON),
        "--steps",
        "0",
        "-o",
        str(tmp_path / "out.csv"),
    ]
    assert main(words) == 0 and "Set aside" in capsys.readouterr().err
    assert main([*words, "--no-screen", "--bounds", "20", "inf"]) == 0
    assert "Set aside" not in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "out.csv")["q0.1"].min() == 20


def test_yes_or_no_data_is_never_forecast_above_one():
    rng = np.random.default_rng(0)
    y = np.array([rng.random(140) < 0.6, rng.poisson(0.9, 140), rng.random(140) < 0.9]) * 1.0
    tops = forecaster(ZERO_SHOT).fit(long(y)).predict().paths(3000).max((1, 2))
    assert tops[0] == tops[2] == 1 < tops[1]


def test_a_capacity_that_is_often_reached_is_a_ceiling_and_a_mere_record_is_not():
    rng, steps = np.random.default_rng(0), np.arange(300)
    full = [np.minimum(rng.poisson(36, 300), 40), np.minimum(rng.normal(0.8, 0.2, 300), 1)]
    free = [rng.poisson(0.3, 300), np.where(steps < 270, rng.normal(5, 1, 300), 9)]
    y = np.array([*full, *free])
    over = forecaster(ZERO_SHOT).fit(long(y)).predict().paths(3000).max((1, 2)) - y.max(1)
    assert (over[:2] == 0).all() and (over[2:] > 0).all()


@either
def test_an_effect_goes_on_beyond_what_was_seen_and_a_far_plan_gets_a_note(training):
    rng = np.random.default_rng(0)
    usual = np.geomspace(1, 50, 30)[:, None]  # twice a low price is within the table's range
    price = usual * np.where(rng.random((30, 107)) < 0.2, 0.85, 1)
    table = long(100 * (price / usual) ** -2 * rng.lognormal(0, 0.2, price.shape), price=price)
    model = forecaster(training, future="price").fit(table.groupby("unique_id").head(100))
    ahead = table.groupby("unique_id").tail(7).drop(columns="y").assign(price=usual.repeat(7))
    factors = (0.5, 0.85, 1, 1.5, 2, 4)
    forecasts = [model.predict(future=ahead.assign(price=ahead["price"] * f)) for f in factors]
    medians = np.array([bands(forecast)[1].mean(1) for forecast in forecasts])
    assert (np.diff(medians, axis=0) < 0).all()
    np.testing.assert_allclose(medians[4] / medians[2], 0.25, rtol=0.3)
    assert [any("'price'" in n for n in f.notes) for f in forecasts] == [1, 0, 0, 1, 1, 1]


@either
@pytest.mark.slow
def test_each_holiday_has_its_own_effect(training):
    """Thanksgiving lifts some shops and empties the others. No other holiday matters."""
    days = pd.date_range("2022-01-03", "2025-11-30")
    feast = (days.month == 11) & (days.day_of_week == 3) & ((days.day - 1) // 7 == 3)
    truth = np.where(feast, np.array([[250], [250], [250], [30], [30]]), 100)
    table = long(np.random.default_rng(0).normal(truth, 4))
    model = forecaster(training, preparation=tj.Preparation(country="US"))
    model.fit(table[table["ds"] <= "2025-11-08"])
    veterans, thanksgiving = (
        bands(model.predict(table, start=day))[1] for day in ("2025-11-09", "2025-11-24")
    )
    np.testing.assert_allclose(veterans, 100, rtol=0.08)
    np.testing.assert_allclose(thanksgiving, truth[:, -7:], atol=40)


def test_events_last_as_long_as_their_windows_or_their_end_say():
    days = {"holiday": ["fair", "sale"], "ds": ["1970-01-11", "1970-02-01"]}
    windows = pd.DataFrame(days | {"lower_window": [-1, None], "upper_window": [2, 0]})
    assert read_events(windows) == {"fair": [9, 10, 11, 12], "sale": [31]}
    ends = pd.DataFrame({"End": ["1970-01-12", None], **days})
    assert read_events(ends) == {"fair": [10, 11], "sale": [31]}
    for wrong, cause in (({"upper_window": -2}, "ends before"), ({"upper_window": "x"}, "whole")):
        with pytest.raises(tj.InputError, match=cause):
            read_events(pd.DataFrame(days | wrong))
