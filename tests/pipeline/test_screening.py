"""Wrong values are set aside, and real ones that look like them are not."""

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tests.cases import fit, quantiles, sales, tiny
from tests.methods.test_pretrained import ZERO_SHOT, bands, either, forecaster, long

STEPS = np.arange(800)
DATES = pd.date_range("2022-01-03", periods=800)


def steady(series=8, steps=365, seed=0):
    return np.random.default_rng(seed).normal(100, 10, (series, steps))


def anomalies(y, columns=None, **options):
    model = forecaster(ZERO_SHOT, **options).fit(long(y, **columns or {}))
    found = model.anomalies()
    steps = (found["ds"] - pd.Timestamp("2022-01-03")).dt.days
    return list(zip(found["unique_id"], steps, found["reason"], strict=True))


@either
def test_wrong_values_act_as_empty_cells_and_are_named(training):
    y, empty = steady().round(), steady().round()
    wrong = {(0, 364): 0, (1, 364): 35, (2, 100): 4e12, (3, 350): 999_999, (3, 351): 999_999}
    wrong |= {(4, 20): -9999, (4, 300): 1e5, (5, 360): 1500}
    for cell, value in wrong.items():
        y[cell], empty[cell] = value, np.nan
    table = long(y)
    model = forecaster(training).fit(table)
    pd.testing.assert_frame_equal(table, long(y))
    found, forecast = model.anomalies(), model.predict()
    assert found["y"].tolist() == list(wrong.values())
    assert found["reason"].tolist() == ["last zero", "last dip", *["spike"] * 6]
    np.testing.assert_allclose(found["expected"], 100, rtol=0.2)
    for notes in (model.notes, forecast.notes):
        assert "'2', '3', '4', '5'" in notes[-2] and "'0', '1'" in notes[-1]
    start = table["ds"].max() + pd.Timedelta(days=1)
    emptied = model.predict(long(empty), start=start)
    ours, clean = bands(forecast), bands(emptied)
    np.testing.assert_allclose(ours[1:], clean[1:], rtol=1e-5)
    np.testing.assert_allclose(ours[0, 2:], clean[0, 2:], rtol=1e-5)
    assert (ours[0, :2] < clean[0, :2] - 2).all()  # the dips may be real
    mean, wanted = (
        each.to_frame()["mean"].to_numpy().reshape(8, -1) for each in (forecast, emptied)
    )
    np.testing.assert_allclose(mean[2:], wanted[2:], rtol=1e-5)
    np.testing.assert_allclose(mean[:2], wanted[:2], rtol=0.02)
    assert mean.mean() == pytest.approx(100, rel=0.02)


def test_new_rows_are_screened_by_a_saved_model(tmp_path):
    forecaster(ZERO_SHOT).fit(long(steady())).save(tmp_path / "m")
    model, y = tj.Forecaster.load(tmp_path / "m"), steady(steps=400)
    y[3, -1], y[5, -4] = 0, 1e5
    assert model.anomalies().empty and model.anomalies(long(y))["unique_id"].tolist() == [3, 5]
    np.testing.assert_allclose(bands(model.predict(long(y)))[1], 100, rtol=0.06)


def real_series():
    rng, base = np.random.default_rng(1), steady(1, 800)[0]
    orders = rng.random(800) < 0.01
    return {
        "stopped": base * (STEPS < 798),
        "new level": base * np.where(STEPS < 798, 1, 30),
        "yearly peak": base * np.where(STEPS % 365 == 69, 500, 1),
        "moving feast": base * np.where(np.isin(STEPS, [95, 445, 799]), 15, 1),
        "large orders": rng.poisson(3, 800) + orders * rng.poisson(300, 800),
        "rare orders": orders * rng.lognormal(4, 1, 800).round(),
        "closed on a weekday": base * (STEPS % 7 != 799 % 7),
        "often out of stock": base * ((rng.random(800) > 0.15) & (STEPS < 799)),
        "small counts": np.append(rng.poisson(2, 799), 0),
        "end of a peak": base * np.where((STEPS > 794) & (STEPS < 799), 4, 1),
        "around zero": rng.standard_t(3, 800),
        "launch": 500.0 * (STEPS == 799),
        "quarter ends": base / 20 * np.where(DATES.is_quarter_end, 400, 1),
        "launch after trials": np.where(STEPS < 797, rng.poisson(0.05, 800), 400),
        "constant": 7 + 0 * base,
    }


@pytest.mark.parametrize("name", real_series())
def test_real_values_are_believed(name):
    assert anomalies(real_series()[name][None]) == []


def test_a_covariate_an_event_or_the_other_series_explain_a_peak():
    y, on = steady(20), STEPS[:365] == 200
    y[0, on] *= 15
    assert anomalies(y) == [(0, 200, "spike")]
    assert anomalies(y, {"deal": on * 1}, future="deal") == []
    assert anomalies(y, {"deal": np.where(on, "yes", "no")}, future="deal") == []
    assert anomalies(y, preparation=tj.Preparation(events={"fair": ["2022-07-22"]})) == []
    y[1:5, on] *= 5
    assert anomalies(y) == []
    y[0, on] *= 1000
    assert anomalies(y) == [(0, 200, "spike")]


def random_shop(rng):
    """Counts with a weekly pattern, and in some shops a closed Sunday."""
    series, days = rng.integers(4, 30), rng.integers(100, 500)
    week = rng.uniform(0.7, 1.4, 7) * ((np.arange(7) < 6) | (rng.random() < 0.5))
    return 1.0 * rng.poisson(10 ** rng.uniform(1.3, 3, (series, 1)) * week[STEPS[:days] % 7])


def cells(y, reason):
    return {(series, step) for series, step, why in anomalies(y) if why == reason}


@pytest.mark.parametrize("seed", range(8))
def test_any_few_absurd_values_and_any_reversal_are_found(seed):
    y = random_shop(rng := np.random.default_rng(seed))
    count, days, top = rng.integers(1, 8), y.shape[1], y.max(1)
    wrong = {
        0: days - 1 - np.arange(count),
        1: days - rng.integers(1, 9) - 7 * np.arange(count),
        2: rng.permutation(days)[:count],
    }
    for series, steps in wrong.items():
        y[series, steps] = top[series] * 10 ** rng.uniform(2, 9, rng.choice([1, count])) // 1
    wrong[3] = rng.integers(days - 3) + np.array([0, rng.integers(1, 4)])
    y[3, wrong[3]] += top[3] * rng.integers(20, 5000) * np.array([1, -1])
    assert cells(y, "spike") == {(series, step) for series in wrong for step in wrong[series]}


@pytest.mark.parametrize("seed", range(8))
def test_peaks_on_a_schedule_stops_and_new_levels_are_believed(seed):
    y = random_shop(rng := np.random.default_rng(seed))
    y[0, -1 - rng.integers(9) :: -7 * rng.integers(1, 4)] *= rng.integers(10, 1000)
    y[1, -rng.integers(3, 20) :] *= rng.integers(2, 40)
    y[2, -rng.integers(3, 20) :] = 0
    y[3, (first := rng.integers(60)) : first + 31] *= rng.integers(10, 300)  # a season, seen once
    assert anomalies(y) == []
    y[0, 50] = 1e12
    assert anomalies(y) == [(0, 50, "spike")]


@pytest.mark.parametrize("seed", range(8))
def test_the_zeros_of_a_table_that_was_shut_are_set_aside_unless_it_is_always_shut_then(seed):
    clean = random_shop(rng := np.random.default_rng(seed))
    days, since = clean.shape[1], rng.integers(2, 9)
    for spell in (
        slice(days - rng.integers(2, 7), days),
        slice(-since - rng.integers(40), 1 - since),
    ):
        (y := clean.copy())[:, spell] = 0
        assert (
            cells(y, "outage")
            == cells(-y, "outage")
            == {*zip(*(y != clean).nonzero(), strict=True)}
        )


def test_old_closures_a_long_stop_and_the_zeros_of_few_or_slow_series_are_believed():
    y, ends = steady(), STEPS[:365] < 362
    assert anomalies(y * (STEPS[:365] != 20)) == anomalies(y * (STEPS[:365] < 350)) == []
    assert anomalies(y[:2] * ends) == []
    assert anomalies(np.random.default_rng(0).poisson(0.3, (8, 365)) * ends) == []


def test_a_holiday_explains_an_outage_that_is_over_and_one_that_is_over_is_no_warning():
    y, fair = steady() * (STEPS[:365] != 360), tj.Preparation(events={"fair": ["2022-12-29"]})
    assert anomalies(y, preparation=fair) == [] != anomalies(y[:, :361], preparation=fair)
    for steps, severity in ((365, "info"), (361, "warning")):
        notes = forecaster(ZERO_SHOT).fit(long(y[:, :steps])).notes
        assert [note.severity for note in notes if note.kind == "outages"] == [severity]


def test_a_part_period_shows_in_the_table_where_no_series_shows_it():
    rates = np.where(STEPS[:200] < 199, 2, 0.8) * np.ones((300, 1))
    y = np.random.default_rng(0).poisson(rates)
    assert anomalies(y) == [(series, 199, "part period") for series in range(300)]
    assert anomalies(y[:1]) == []


@pytest.mark.parametrize("absent", ["missing", "zero"])
def test_an_outage_is_judged_on_the_whole_table_and_not_on_a_part(absent, monkeypatch):
    monkeypatch.setattr("tcnjax.io.budget._LEAST_ROOM", 130_000)
    y = steady(40, 70)  # not counts, whose mean jumps where the last bit tips a rounding
    y[:, -6:-3] = y[:20, -2:] = 0  # of all series, and of too few
    table = long(y).query("y > 0") if absent == "zero" else long(y)
    model = forecaster(ZERO_SHOT, absent=absent).fit(table)
    parts = list(model.predict_parts(table, memory="1MB"))
    assert len(parts) > 2
    in_parts = pd.concat(part.to_frame() for part in parts).sort_values(["unique_id", "ds"])
    np.testing.assert_allclose(in_parts["mean"], model.predict().to_frame()["mean"], rtol=1e-4)
    assert set(model.anomalies()["reason"]) == {"outage"} and len(model.anomalies()) == 120


def test_the_default_screens_and_other_models_only_if_asked():
    table = sales()
    table.loc[30, "y"] = 1e7
    on, off = ({"preparation": tj.Preparation(screen=screen)} for screen in (True, False))
    cases = [("pretrained", {}, 1), ("pretrained", off, 0), ("mlp", {}, 0), ("mlp", on, 1)]
    for name, options, count in [*cases, ("combination", {}, 1)]:
        assert len(fit(tiny(name), table, options).anomalies()) == count
    empty = table.assign(y=table["y"].mask(table["y"] > 1e6))
    np.testing.assert_array_equal(*(quantiles(fit(tiny("mlp"), t, on)) for t in (table, empty)))


def test_the_sums_of_a_hierarchy_do_not_count_a_wrong_value():
    y = steady()
    y[0, -1], y[1, -3] = 0, 1e6
    total = forecaster(ZERO_SHOT, hierarchy=[]).fit(long(y)).predict().by([])
    np.testing.assert_allclose(bands(total)[1], 800, rtol=0.03)


def test_a_backtest_scores_the_wrong_value_lists_it_and_says_what_one_costs(tmp_path):
    y = steady(40, 100)
    y[7, -2] = 123_456
    screened, plain = (
        forecaster(ZERO_SHOT, preparation=tj.Preparation(screen=screen)).backtest(
            long(y), windows=2
        )
        for screen in (True, False)
    )
    assert screened.forecasts["y"].max() == 123_456
    assert screened.blemished["forecasts"].tolist() == [16, 16]
    assert screened.blemished["over_clean"].max() < 1.1 < plain.blemished["over_clean"].min()
    rows = screened.forecasts
    assert screened.metrics["bias"].iloc[0] == pytest.approx(
        rows["mean"].sum() / rows["y"].sum() - 1
    )
    screened.report(tmp_path / "report.html")
    assert "123,456" in (tmp_path / "report.html").read_text()
