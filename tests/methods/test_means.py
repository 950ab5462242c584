"""The default's mean on processes whose mean is known, and how it follows real changes."""

import jax
import numpy as np
import pytest

import tcnjax as tj
from tcnjax.methods.default.blending import _damp_upper_tail, _remove_skew
from tcnjax.methods.default.intermittent import with_mean
from tcnjax.uncertainty.levels import LEVELS, SCORES
from tcnjax.uncertainty.marginals import Marginals
from tests.methods.test_pretrained import ZERO_SHOT, bands, either, forecaster, held, long

SHAPE = (200, 400)
PROCESSES = {
    **{
        f"Poisson {r}": lambda rng, r=r: (rng.poisson(r, SHAPE), r) for r in (0.02, 0.1, 0.5, 3, 50)
    },
    "rare": lambda rng: ((rng.random(SHAPE) < 0.03) * rng.poisson(6, SHAPE), 0.18),
    "lumpy": lambda rng: (
        (rng.random(SHAPE) < 0.2) * rng.lognormal(2, 1, SHAPE),
        0.2 * np.exp(2.5),
    ),
    "lognormal": lambda rng: (rng.lognormal(3, 1, SHAPE), np.exp(3.5)),
}


@pytest.mark.parametrize(
    ("name", "steps"), [*((name, 0) for name in PROCESSES), ("Poisson 0.1", 100), ("rare", 100)]
)
@pytest.mark.slow
def test_the_mean_is_the_processs_and_the_paths_agree(name, steps):
    y, truth = PROCESSES[name](np.random.default_rng(0))
    forecast = forecaster(tj.Training(steps=steps)).fit(long(1.0 * y)).predict()
    mean = forecast.to_frame()["mean"].mean()
    assert mean == pytest.approx(truth, rel=0.1)
    assert forecast.paths(1000).mean(dtype=float) == pytest.approx(mean, rel=0.03)
    assert forecast.total()["mean"].mean() == pytest.approx(7 * mean)


@pytest.mark.parametrize("steps", [0, 30])
@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.slow
def test_the_means_of_short_lumpy_series_sum_to_their_demand(counts, steps):
    """A series has seen some ten demands, so it knows little of their size."""
    rng = np.random.default_rng(0)
    y = (rng.random((400, 60)) < 0.2) * rng.lognormal(2, 1, (400, 60))
    y = np.ceil(y) if counts else y
    forecast = forecaster(tj.Training(steps=steps)).fit(long(y)).predict()
    assert forecast.to_frame()["mean"].mean() == pytest.approx(y.mean(), rel=0.1)


@pytest.mark.parametrize("xp", [np, jax.numpy], ids=["numpy", "jax"])
def test_only_intermittent_quantiles_are_moved_to_their_mean(xp):
    rng, rates = np.random.default_rng(0), np.float32([0.02, 0.1, 0.3, 9])
    noisy = rng.poisson(rates, (400_000, 4)) + rng.random((400_000, 4)) - 0.5
    knots = np.quantile(noisy, LEVELS, 0).T[None].astype(np.float32)
    moved = np.asarray(
        with_mean(xp.asarray(knots), xp.asarray(0.8 * rates[None]), xp.ones((1, 1), bool), True)
    )
    found = Marginals(moved, np.zeros(1), whole=True).mean()[0]
    np.testing.assert_allclose(found[:3], 0.8 * rates[:3], rtol=0.07)
    np.testing.assert_allclose(moved[0, 3], knots[0, 3], rtol=1e-5)


@either
def test_a_stop_and_a_new_level_are_followed(training):
    y = np.random.default_rng(2).normal(100, 10, (6, 300))
    y[0, -21:], y[1, -10:], y[2, -10:] = 0, 3 * y[1, -10:], 0.4 * y[2, -10:]
    median = bands(forecaster(training).fit(long(y)).predict())[1].mean(1)
    assert median[0] < 10 and median[1] > 240 and median[2] < 55


@pytest.mark.parametrize("level", [-20, -100, -5000])
def test_a_series_below_zero_is_forecast_as_well_as_one_above(level):
    truth = level + np.array([0, 3, 5, 2, 9, 15, -6.0])[np.arange(207) % 7]
    y = np.random.default_rng(3).normal(truth[:200], 2, (20, 200))
    low, median, high = bands(forecaster(ZERO_SHOT).fit(long(y)).predict())
    assert np.abs(median - truth[200:]).mean() < 0.7
    assert 0.72 < held(low, high, truth[200:], 2) < 0.88


def test_only_quantiles_beyond_the_record_and_the_median_are_slowed():
    knots = np.broadcast_to(np.float32(100 * np.exp(SCORES)), (3, 1, len(LEVELS)))
    found = _damp_upper_tail(knots, np.float32([200, 50, 0]))[:, 0]
    for own, edge in zip(found, (200, 100, np.inf), strict=True):
        beyond = knots[0, 0] > edge
        np.testing.assert_array_equal(own[~beyond], knots[0, 0, ~beyond])
        np.testing.assert_allclose(
            own[beyond], edge * (1 + np.log(knots[0, 0, beyond] / edge)), 1e-5
        )


def test_only_a_forecast_at_its_record_loses_its_skew():
    knots = np.broadcast_to(np.float32(100 * np.exp(0.3 * SCORES)), (3, 1, len(LEVELS)))
    found, high = _remove_skew(knots, np.float32([90, 120, 0]))[:, 0], LEVELS.index(0.9)
    np.testing.assert_array_equal(found[1:], knots[1:, 0])
    np.testing.assert_array_equal(found[0, high + 1 :], knots[0, 0, high + 1 :])
    body = found[0, -high - 1 : high + 1]
    np.testing.assert_allclose(body + body[::-1], 200, rtol=1e-5)
    assert np.ptp(body) == pytest.approx(np.ptp(knots[0, 0, -high - 1 : high + 1]), rel=1e-5)
    assert (np.diff(found) > 0).all()
