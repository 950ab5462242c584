"""The papers' baselines on processes whose forecast is known."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tcnjax as tj
from experiments.baselines import classical, issm, snyder
from experiments.baselines.registry import baseline
from experiments.benchmarks.arithmetic import operations
from experiments.benchmarks.tasks import QUANTILES
from experiments.datasets.protocols import Data
from experiments.harness.scoring import rolling
from experiments.networks.divided import DnC, ForchDnC
from tcnjax.layers.conv import convolve
from tests.cases import assert_same, fit, sales

pytestmark = pytest.mark.scripts


@pytest.mark.parametrize(
    "name", ["ETS", "Theta", "ARIMA", "Prophet", "MatFact", "LightGBM", "LightGBM, direct"]
)
def test_a_baseline_finds_the_week(name):
    rng, days = np.random.default_rng(0), np.arange(140)
    mean = rng.uniform(20, 40, (8, 1)) + 8 * np.sin(2 * np.pi * (days / 7 + rng.random((8, 1))))
    dates, y = pd.date_range("2024", periods=140), rng.normal(mean).ravel()
    table = pd.DataFrame({"unique_id": np.repeat(range(8), 140), "ds": np.tile(dates, 8), "y": y})
    data = Data("weeks", table, 7, 10)
    median = rolling(data, baseline(name, data)).deciles[..., 4]
    assert np.abs(median - mean[:, -10:]).mean() < 0.8  # the noise's is 0.8, and the week's 5


def test_snyder_recovers_its_own_process():
    rng, truth = np.random.default_rng(0), snyder.Smoothing(3, 3, 0.6, 0.3, 1.5)
    mean, y = np.full(20, 3.0), []
    for _ in range(600):
        y.append(rng.negative_binomial(mean / 1.5, 1 / 2.5))
        mean = truth.next_mean(mean, y[-1])
    found, last = snyder.fit(np.array(y, float).T)
    np.testing.assert_allclose(np.median(found, 1)[1:, 0], truth[1:], rtol=0.1)
    assert np.abs(last[:, 0] - mean).mean() < 0.1 * mean.std()


@pytest.mark.parametrize("method", [snyder, issm])
def test_count_models_follow_a_change_of_level(method):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.r_[[0.2] * 30, [2.0] * 30], (60, 60)).astype(float)
    rising, falling = (method.sample(each, 1, 1, 200, rng) for each in (y, y[:, ::-1]))
    assert rising.mean() == pytest.approx(2, abs=0.35)  # the whole history's mean is 1.1
    assert (falling == 0).mean() == pytest.approx(np.exp(-0.2), abs=0.1)


def test_paths_from_a_random_walks_intervals_are_a_random_walk():
    lead = np.arange(1, 5)
    deciles = stats.norm(7, np.sqrt(lead)[:, None]).ppf(QUANTILES)[None]
    paths = classical.smoothing_paths(deciles, 20_000, np.random.default_rng(0))[0]
    np.testing.assert_allclose(np.cov(paths.T), np.minimum.outer(lead, lead), rtol=0.06)


def test_forch_dnc_freezes_the_predictors_that_each_learned_one_cluster():
    shared = {"base": tj.MLP(8, context=14), "size": 2, "clusters": (0, 0, 0, 1, 1, 0)}
    shared |= {"conductor_width": 4, "conductor_blocks": 2, "pretrain_conductor": False}
    divided = fit(DnC(**shared), final_pass=0.0)
    assert tuple(divided.member_weights(sales()).iloc[:, 2]) == shared["clusters"]
    conducted = fit(ForchDnC(**shared, freeze="predictors"), final_pass=0.0)
    assert_same(*(m.variables["params"]["members"] for m in (divided, conducted)), 1e-6)


def test_a_recursive_forecast_does_not_feed_its_own_scale():
    """A random walk's top decile always lies above its last value, so fed back it compounds."""
    y = np.exp(np.random.default_rng(0).normal(0, 0.3, (30, 150)).cumsum(1))
    dates = np.tile(pd.date_range("2024", periods=150), 30)
    table = pd.DataFrame({"unique_id": np.repeat(range(30), 150), "ds": dates, "y": y.ravel()})
    data = Data("walks", table, 7, 30)
    highest = rolling(data, baseline("LightGBM", data)).deciles.max((1, 2))
    scales = pd.DataFrame(y.T).rolling(49).mean().shift().to_numpy().T
    assert (highest / scales[:, 120]).max() < 2 * np.nanmax((y / scales)[:, :120])


def test_operations_are_counted_through_loops_and_convolutions():
    def network(x, kernel, weights):
        steps = convolve(x, kernel).swapaxes(0, 1)
        return jax.lax.scan(lambda _, step: (None, step @ weights), None, steps)[1]

    shapes = ((2, 10, 3), (4, 3, 5), (5, 6))
    assert operations(network, *map(np.ones, shapes)) == 2 * 2 * 7 * (4 * 3 * 5 + 5 * 6)
