"""The default finds by how much a past covariate leads, and uses it without training."""

import numpy as np
import pytest

import tcnjax as tj
from tests.methods.test_pretrained import ZERO_SHOT, bands, forecaster, long


def leads(model):
    return [lead for lead, *_ in model._fitted.configured.spec.past_leads]


@pytest.mark.parametrize("seed", range(6))
def test_the_lead_is_found_and_the_steps_within_it_are_known(seed, tmp_path):
    rng = np.random.default_rng(seed)
    lead, series, sign = rng.integers(2, 30), rng.integers(1, 9), rng.choice([-1, 1])
    x = rng.lognormal(3, 1, (series, 330)) if seed % 2 else rng.normal(50, 20, (series, 330))
    y = 2000 + sign * 2 * x + 200 * (np.arange(330) % 7 == 0)
    table = long(y[:, :300] + rng.normal(0, 5, (series, 300)), x=x[:, lead : lead + 300])
    forecaster(ZERO_SHOT, past="x").fit(table).save(tmp_path / "model")
    model = tj.Forecaster.load(tmp_path / "model")
    assert leads(model) == [lead]
    ours, plain = (
        np.abs(bands(each.predict())[1] - y[:, 300:307])[:, :lead].mean()
        for each in (model, forecaster(ZERO_SHOT).fit(table.drop(columns="x")))
    )
    assert ours < 0.5 * plain


def test_the_steps_beyond_the_lead_are_as_uncertain_as_without_it():
    x = (rng := np.random.default_rng(0)).normal(50, 20, (100, 210))
    y = 2 * x + rng.normal(0, 5, x.shape)
    model = forecaster(ZERO_SHOT, past="x").fit(long(y[:, :200], x=x[:, 3:203]))
    low, _, high = bands(model.predict())
    held = (low < y[:, 200:207]) & (y[:, 200:207] < high)
    np.testing.assert_allclose([held[:, :3].mean(), held[:, 3:].mean()], 0.8, atol=0.07)


@pytest.mark.parametrize("seed", range(4))
def test_a_covariate_that_does_not_lead_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    y, walk = 100 + rng.normal(size=(2, 1 + seed, 200)).cumsum(2)
    y += (week := 10 * (np.arange(200) % 7 == 0))
    others = {"noise": rng.normal(size=y.shape), "walk": walk + week, "same": 2 * y}
    others |= {"late": np.roll(y, 3, 1), "constant": 1}
    model = forecaster(ZERO_SHOT, past=list(others)).fit(long(y, **others))
    assert leads(model) == [0] * 5
    plain = forecaster(ZERO_SHOT).fit(long(y))
    np.testing.assert_array_equal(bands(model.predict()), bands(plain.predict()))
