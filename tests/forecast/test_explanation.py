"""The parts of a forecast, against effects that were planted."""

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tests.cases import fit, plan, tiny

WEEK = np.array([-6, -4, -2, 0, 2, 12, -2])


@pytest.fixture(scope="module")
def planted():
    rng, days = np.random.default_rng(0), pd.date_range("2023-01-02", periods=420)
    fairs = days[[*range(9, 400, 23), 410]]
    table = pd.DataFrame({"unique_id": np.repeat(list("abcdef"), 420), "ds": np.tile(days, 6)})
    table = table.assign(
        promotion=1 * (rng.random(len(table)) < 0.2),
        price=rng.choice([8.0, 10, 10, 12], len(table)),
        sky=rng.choice(["grey", "grey", "grey", "sun"], len(table)),
    )
    parts = pd.DataFrame({"level": 100.0, "season": WEEK[table.ds.dt.day_of_week]}).assign(
        holidays=25 * table.ds.isin(fairs),
        promotion=30 * table.promotion,
        price=-4 * (table.price - 10),
        sky=10 * (table.sky == "sun"),
    )
    table["y"], ahead = parts.sum(axis=1) + rng.normal(0, 1, len(table)), table.ds >= days[-14]
    model = tj.Forecaster(
        horizon=14, future=["promotion", "price", "sky"], training=tj.Training(steps=0),
        preparation=tj.Preparation(events={"fair": fairs}),
    )  # fmt: skip
    return model.fit(table[~ahead]), table[ahead].drop(columns="y"), parts[ahead].reset_index()


def test_planted_effects_are_recovered(planted):
    model, ahead, parts = planted
    found = model.explain(future=ahead)
    for name in ("holidays", "promotion", "price", "sky"):
        assert found[name][parts[name] == 0].abs().max() < 1
        assert found[name] @ parts[name] / (parts[name] ** 2).sum() == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(found.level, 100, atol=2.5)
    assert np.abs(found.season - parts.season).mean() < 1
    assert len(model.plot_explanation(["a", "c"], future=ahead).axes) == 2


@pytest.mark.parametrize("name", ["pretrained", "deepar", "combination"])
def test_the_parts_add_up_to_the_forecasts_mean(name, table, fitted):
    model = fitted if name == "pretrained" else fit(tiny(name))
    ahead = plan(table, promotion=np.arange(30) % 2)
    found = model.explain(future=ahead)
    assert found["mean"].equals(model.predict(future=ahead).to_frame()["mean"])
    np.testing.assert_allclose(found.iloc[:, 2:-1].sum(axis=1), found["mean"], rtol=1e-12)
    assert found.promotion[ahead.promotion == 1].abs().min() > 0


@pytest.mark.parametrize("horizon", [4, 30])
def test_a_trend_is_level_whether_or_not_the_horizon_holds_a_season(horizon):
    step = np.arange(120 + horizon)
    level, season = 100 + step, 20 * np.sin(step * np.pi / 6)
    table = pd.DataFrame(
        {"ds": pd.date_range("2010", periods=120, freq="MS"), "y": (level + season)[:120]}
    )
    found = tj.Forecaster(horizon=horizon, training=tj.Training(steps=0)).fit(table).explain()
    np.testing.assert_allclose(found.season, season[120:], atol=3)
    np.testing.assert_allclose(found.level, level[120:], rtol=0.03)


def test_a_closed_day_is_due_to_the_covariate_that_closed_it(table):
    table = table.assign(level=1 - table.promotion, y=table.y * (1 - table.promotion))
    model = tj.Forecaster(horizon=5, future="level", training=tj.Training(steps=0)).fit(table)
    found = model.explain(future=plan(table).assign(level=np.arange(30) % 2))
    assert (found.level > 5).all()
    np.testing.assert_allclose((found.level + found.season)[::2], -found.level_covariate[::2])
