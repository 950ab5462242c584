"""Absent rows are zeros where the values show a till's table, and missing otherwise."""

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj

DAYS = pd.date_range("2024-01-01", periods=200)


def counts(rates, seed=0):
    rows = pd.MultiIndex.from_product([range(len(rates)), DAYS], names=["unique_id", "ds"])
    y = np.random.default_rng(seed).poisson(np.repeat(rates, len(DAYS)))
    return rows.to_frame(index=False).assign(y=1.0 * y)


@pytest.mark.parametrize("rates", [[0.3], [0.03] * 8, [1.5] * 3, [0.3] * 2 + [80] * 40], ids=len)
@pytest.mark.parametrize("closed", [(), (6,)])
def test_a_tills_absent_rows_are_zeros(rates, closed, caplog):
    table = counts(rates).query("y > 0 and ds.dt.day_of_week not in @closed")
    assert tj.read_table(table).equals(tj.read_table(table, absent="zero"))
    assert caplog.text.count("as a till writes them") == 1
    assert len(tj.read_table(table, absent="missing")) == len(table)


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.sample(frac=0.7, random_state=0),  # it has zeros
        lambda t: t.assign(y=t.y + 40).sample(frac=0.7, random_state=0),
        lambda t: t.assign(y=t.y + 1.5).sample(frac=0.7, random_state=0),
        lambda t: t.assign(y=5 - t.y.clip(0, 4)).sample(frac=0.7, random_state=0),  # ratings
        lambda t: t.assign(y=t.y + 1).query("ds.dt.day_of_week < 6"),
        lambda t: t.assign(y=t.y + 1).sample(frac=0.99, random_state=0),
    ],
)
def test_other_absent_rows_stay_missing(change):
    table = change(counts([1] * 4))
    assert len(tj.read_table(table)) == len(table)


def test_the_default_forecasts_a_tills_slow_items_at_their_rate_week_after_week():
    table = counts([0.3] * 20).query("y > 0")
    model = tj.Forecaster(horizon=7, training=tj.Training(steps=0)).fit(table[table.ds < DAYS[186]])
    for week in (DAYS[186:193], DAYS[193:]):
        model = model.update(table[table.ds.isin(week)])
    assert model.history().equals(tj.read_table(table))
    assert model.predict().to_frame()["mean"].mean() == pytest.approx(0.3, rel=0.15)
