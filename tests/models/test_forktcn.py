"""The default model: its origins are causal, and it learns a known process."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tcnjax as tj
from tcnjax import core
from tests.cases import HORIZON, ROLES, sales, tiny
from tests.cases import random_variables as weights

SERIES, LAST = np.arange(3), np.full(3, 60)


def every_origin(model, variables, batch):
    theta, scale = model.apply(variables, batch, method="outputs")
    return model.output.knots(theta, scale)


@pytest.fixture(scope="module")
def setup():
    table = sales().assign(visits=lambda t: t["y"] * 2 + 1)

    def windows(table, origins=LAST, hidden=False):
        model, spec, panel = core.prepare(
            table, tiny("forktcn", context=28, embedding=2), horizon=HORIZON, past="visits", **ROLES
        )
        ends = None if hidden else panel.lengths[SERIES]
        return model, jax.device_put(
            core.windows_at(panel, spec, SERIES, origins, SERIES.astype(np.uint32), ends=ends)
        )

    model, batch = windows(table)
    variables = weights(model, batch)
    passes = core.jit(lambda v, b: every_origin(model, v, b), effort=0)
    return table, windows, lambda batch: np.asarray(passes(variables, batch)), model, variables


def test_no_origin_sees_its_future_in_inputs_or_in_scaling(setup):
    table, windows, origins, *_ = setup
    batch = windows(table)[1]
    spec, plain = batch.spec, origins(batch)
    assert spec.origins > 1
    for number in range(spec.origins):
        origin = 60 - spec.stride * (spec.origins - 1 - number)
        later = table.groupby("unique_id").cumcount() >= origin
        other = windows(
            table.assign(y=table["y"].mask(later, 1e4).mask(later & (table.index % 3 == 0)))
        )[1]
        inside = np.arange(spec.history) >= spec.context + number * spec.stride
        changed = origins(other.but(past=other.past + 5 * inside[None, :, None]))
        np.testing.assert_array_equal(changed[:, : number + 1], plain[:, : number + 1])
        assert (changed[:, number + 1 :] != plain[:, number + 1 :]).all()


def test_each_origin_of_a_training_pass_equals_a_forecast_from_there(setup):
    table, windows, origins, model, variables = setup
    batch = windows(table)[1]
    spec, together = batch.spec, origins(batch)
    forecast = core.jit(lambda b: core.forecast(model, variables, b), effort=0)
    for back in range(spec.origins):
        alone = forecast(windows(table, LAST - back * spec.stride, hidden=True)[1])
        np.testing.assert_allclose(alone, together[:, -1 - back], rtol=1e-4, atol=1e-3)


@pytest.mark.slow
def test_it_recovers_the_quantiles_of_a_known_process():
    rng, days = np.random.default_rng(0), pd.date_range("2023-01-02", periods=307)
    level, promotion = rng.uniform(20, 200, (40, 1)), rng.random((40, 307)) < 0.2
    mean = level * (1 + 0.3 * (days.day_of_week >= 5) + 0.5 * promotion)
    columns = {
        "unique_id": np.repeat(np.arange(40), 307),
        "ds": np.tile(days, 40),
        "promotion": promotion.ravel(),
    }
    table = pd.DataFrame({**columns, "y": rng.normal(mean, 0.1 * level).ravel()})
    model = tj.Forecaster(
        horizon=7, future="promotion", training=tj.Training(steps=400, batch_size=32)
    )
    frame = (
        model.fit(table[table["ds"] < days[300]]).predict(future=table).to_frame([0.1, 0.5, 0.9])
    )
    for p in (0.1, 0.5, 0.9):
        error = (
            frame[f"q{p}"].to_numpy().reshape(40, 7) - stats.norm(mean[:, 300:], 0.1 * level).ppf(p)
        ) / level
        assert abs(error.mean()) < 0.02
        assert np.abs(error).mean() < 0.04
