"""What a user gets from predict, on ordinary and on awkward tables."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tcnjax as tj
from tests.cases import HORIZON, fit, forecaster, plan, quantiles, sales, tiny


@pytest.fixture(
    scope="module", params=["pretrained", "forktcn", "deepar", "bitcn", "deeptcn", "tcnforecaster"]
)
def awkward(request):
    """A model trained on ordinary series among extreme ones, and that table."""
    one = sales().query("unique_id == 's0'")
    odd = {
        "constant": 7.0,
        "zero": 0.0,
        "negative": -one["y"],
        "tiny": one["y"] * 1e-10,
        "huge": one["y"] * 1e14,
    }
    table = pd.concat(
        [
            sales(),
            *(one.assign(unique_id=name, y=y) for name, y in odd.items()),
            one[-1:].assign(unique_id="point"),
        ]
    )
    return fit(tiny(request.param), table, steps=120, checks=3, learning_rate=0.01), table


@pytest.mark.slow
def test_extreme_series_are_forecast_at_their_own_level(awkward):
    model, table = awkward
    forecast = model.predict(future=plan(table))
    found = forecast.to_frame().groupby("unique_id")["q0.5"].mean()
    level = table.groupby("unique_id")["y"].mean()
    np.testing.assert_allclose(found.drop("zero"), level.drop("zero"), rtol=0.4)
    assert found["zero"] < 0.1
    paths = dict(zip(forecast.ids, forecast.paths(100), strict=True))
    assert paths["zero"].max() < 20
    assert all((paths[name] >= 0).all() for name in paths if name != "negative")


def test_a_series_forecast_does_not_depend_on_the_others_or_their_order(awkward):
    model, table = awkward
    together = model.predict(table.sample(frac=1, random_state=0), future=plan(table).iloc[::-1])
    alone = model.predict(table[table["unique_id"] == "s3"], future=plan(table, horizon=9))
    row = together.ids.index("s3")
    np.testing.assert_allclose(alone.paths(70)[0], together.paths(70)[row], rtol=1e-4)
    np.testing.assert_allclose(
        alone.to_frame()["q0.9"], together.to_frame().query("unique_id == 's3'")["q0.9"], rtol=1e-5
    )


@settings(max_examples=15)
@given(
    series=st.lists(
        st.lists(st.floats(-1e12, 1e12, width=64) | st.none(), min_size=1, max_size=30),
        min_size=1,
        max_size=4,
    ),
    first=st.integers(0, 5000),
)
def test_forecasts_are_finite_ordered_and_on_the_grid(awkward, series, first):
    days = pd.date_range("2020-01-01", periods=6000)
    frames = (
        pd.DataFrame(
            {"unique_id": n, "ds": days[first + n :][: len(y) + 1], "y": np.array([*y, 1], float)}
        )
        for n, y in enumerate(series)
    )
    table = pd.concat(frames).assign(promotion=0, brand="unseen")
    frame = awkward[0].predict(table, future=plan(table)).to_frame([0.001, 0.1, 0.5, 0.9, 0.9999])
    assert frame["ds"].tolist() == plan(table)["ds"].tolist()
    assert np.isfinite(frame.iloc[:, 2:]).all(axis=None)
    assert (np.diff(frame.iloc[:, 3:]) >= 0).all()


def test_frames_have_the_promised_columns(fitted, table):
    forecast = fitted.predict(future=plan(table))
    assert list(forecast.to_frame([0.1, 0.975])) == ["unique_id", "ds", "mean", "q0.1", "q0.975"]
    wide = forecast.to_frame(level=[80])
    assert list(wide) == ["unique_id", "ds", "ForkTCN", "ForkTCN-lo-80", "ForkTCN-hi-80"]
    np.testing.assert_allclose(
        wide.iloc[:, 2:], forecast.to_frame([0.1, 0.9]).iloc[:, 2:], rtol=1e-6
    )
    assert list(forecast.total(0, 3, [0.9])) == ["unique_id", "mean", "q0.9"]


def test_polars_in_gives_polars_out(fitted, table):
    frame = pl.from_pandas(table).with_columns(pl.col("ds").cast(pl.Date))
    result = fitted.predict(frame, future=pl.from_pandas(plan(table))).to_frame()
    assert result.schema["ds"] == pl.Date
    np.testing.assert_array_equal(result["q0.5"], quantiles(fitted)[:, 4])


def test_rows_with_an_empty_target_are_the_plan(fitted, table):
    both = pd.concat([table, plan(table, 1)])
    pd.testing.assert_frame_equal(
        fitted.predict(both).to_frame(), fitted.predict(future=plan(table, 1)).to_frame()
    )


def test_a_series_with_no_history_is_forecast_from_the_plan(fitted, table):
    new = plan(table).query("unique_id == 's0'").assign(unique_id="launch", brand="a")
    frame = (
        fitted.predict(future=pd.concat([plan(table), new]))
        .to_frame()
        .query("unique_id == 'launch'")
    )
    assert frame["ds"].tolist() == new["ds"].tolist()
    assert (frame["q0.9"] > frame["q0.1"]).all()


@pytest.mark.parametrize(
    ("future", "cause"),
    [
        (lambda p: None, "'promotion' is missing for 30 of the 30"),
        (lambda p: p[p.ds != "2024-03-13"], "'s1' at 2024-03-13"),
        (lambda p: p.drop(columns="promotion"), "lack the column 'promotion'"),
        (lambda p: pd.concat([p, p[:1]]), "duplicate"),
    ],
)
def test_holes_in_the_plan_are_listed(fitted, table, future, cause):
    with pytest.raises(tj.InputError, match=cause):
        fitted.predict(future=future(plan(table)))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t.drop(columns="promotion"), "future column 'promotion' is missing"),
        (lambda t: t.assign(y="many"), "'y' must hold numbers"),
        (lambda t: pd.concat([t, t[3:4]]), "2024-01-04 of series 's0'.*duplicate"),
        (lambda t: t.assign(brand=t.index % 2), "static column 'brand' changes"),
    ],
)
def test_a_bad_table_is_refused_before_training(table, change, cause, monkeypatch):
    monkeypatch.delattr("tcnjax.training.trainer.Trainer.run")
    with pytest.raises(tj.InputError, match=cause):
        forecaster("deepar").fit(change(table))


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda f: f.total(3, 3), f"beyond the horizon of {HORIZON}"),
        (lambda f: f.to_frame([1.0]), "between 0 and 1"),
        (lambda f: f.total(0, 2, [90]), "between 0 and 1"),
        (lambda f: f.to_frame(level=[100]), "percentage"),
        (lambda f: f.paths(10**6), "100,000"),
        (lambda f: f.exceedance({"s0": 5}), "threshold of 's1'"),
        (lambda f: f.plot(["s9"]), "no series 's9'"),
    ],
)
def test_impossible_questions_are_refused(fitted, table, ask, cause):
    with pytest.raises(tj.InputError, match=cause):
        ask(fitted.predict(future=plan(table)))


def test_a_table_of_another_frequency_is_refused(fitted, table):
    with pytest.raises(tj.InputError, match="steps of 1 week"):
        fitted.predict(table[table["ds"].dt.day_of_week == 0])


def test_negative_forecasts_are_the_users_choice(table):
    table = table.assign(y=table["y"] * (table.index % 3 == 0))
    lowest = [
        quantiles(fit(tiny("mlp", head=tj.Gaussian()), table, {"allow_negative": a})).min()
        for a in (False, True)
    ]
    assert lowest[1] < 0 == lowest[0]
