"""Paths, totals, calibration and what-if, against distributions that are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import toeplitz

import tcnjax as tj
from tcnjax.uncertainty.levels import LEVELS, SCORES, values_at
from tcnjax.uncertainty.marginals import Marginals
from tcnjax.uncertainty.residuals import Residuals
from tests.cases import fit, plan, tiny

CORRELATION = 0.6 ** np.arange(5)
LATENT = np.random.default_rng(0).multivariate_normal(np.zeros(5), toeplitz(CORRELATION), 6000)


def test_the_copula_recovers_the_correlation_of_real_values():
    forecast = Marginals(np.broadcast_to(SCORES, (6000, 5, 27)), np.full(6000, -np.inf))
    residuals = Residuals.fit(forecast, LATENT)
    np.testing.assert_allclose(residuals.correlation, CORRELATION, atol=0.03)
    np.testing.assert_allclose(
        residuals.factor() @ residuals.factor().T, toeplitz(CORRELATION), atol=0.03
    )


def test_the_copula_sees_through_the_ties_of_sparse_counts():
    truth = stats.poisson(0.5)
    knots = np.interp(LEVELS, truth.cdf(np.arange(-1, 9)), np.arange(-1, 9) + 0.5)
    forecast = Marginals(np.broadcast_to(knots, (6000, 5, 27)), np.zeros(6000), whole=True)
    y = truth.ppf(stats.norm.cdf(LATENT))
    np.testing.assert_allclose(Residuals.fit(forecast, y).correlation, CORRELATION, atol=0.06)
    np.testing.assert_allclose(forecast.below(y, [0.1, 0.9]).mean((0, 1)), [0.1, 0.9], atol=0.012)
    assert forecast[:1].mean()[0, 0] == pytest.approx(0.5, abs=0.03)


def test_calibration_mends_a_forecast_that_is_too_narrow():
    forecast = Marginals(np.broadcast_to(0.6 * SCORES, (6000, 5, 27)), np.full(6000, -np.inf))
    mended = values_at(forecast.knots[0, 0], np.array(Residuals.fit(forecast, LATENT).scores))
    np.testing.assert_allclose(mended[3:-3], SCORES[3:-3], atol=0.06)


@pytest.mark.parametrize("calibrate", [False, True])
@pytest.mark.parametrize("name", ["mlp", "deepar"])
def test_paths_agree_with_quantiles_totals_and_exceedance(name, calibrate, table):
    table = table.assign(y=table["y"].round())
    model = fit(
        tiny(name, **({"paths": 400} if name == "deepar" else {})), table, {"calibrate": calibrate}
    )
    forecast = model.predict(future=plan(table))
    paths, frame = forecast.paths(1000), forecast.to_frame([0.2, 0.8])
    assert (paths == paths.round()).all()
    for p in (0.2, 0.8):
        bound = frame[f"q{p}"].to_numpy().reshape(6, 1, -1)
        assert (paths < bound).mean() - 0.02 < p < (paths <= bound).mean() + 0.02
    sums, total = paths[..., 1:4].sum(-1), forecast.total(1, 3, [0.9])
    np.testing.assert_array_equal(total["q0.9"], np.sort(sums)[:, 899])
    np.testing.assert_allclose(total["mean"], sums.mean(1), rtol=0.08)
    chance = forecast.exceedance(total.set_index("unique_id")["q0.9"], 1, 3)["probability"]
    np.testing.assert_array_equal(chance, (sums > total["q0.9"].to_numpy()[:, None]).mean(1))


@pytest.fixture(scope="module")
def retail():
    """Six of the 800 days are festivals, so nothing here holds the network back from rare days."""
    table = tj.simulated_retail(90, 800, new_items=15)
    training = tj.Training(
        steps=1000, batch_size=48, validation=14, recency=0.0, weight_decay=0.0, id_dropout=0.0
    )
    model = tj.Forecaster(
        tj.ForkTCN(dropout=0.0, embedding=8), horizon=14, training=training,
        future=["promotion", "festival"], static="category", available="available",
    )  # fmt: skip
    past = table["ds"] <= "2025-11-06"
    return model.fit(table[past]), table[~past].reset_index(drop=True)


@pytest.mark.slow
def test_what_if_recovers_the_promotion_lift(retail):
    model, ahead = retail
    promoted = ahead["ds"].between("2025-11-14", "2025-11-17")
    change = model.what_if(ahead.assign(promotion=0), ahead.assign(promotion=promoted * 1))
    lift = change["difference"][promoted].sum() / change["base"][promoted].sum()
    assert lift == pytest.approx(0.6, rel=0.15)
    assert (model.what_if(ahead, ahead).filter(like="difference") == 0).all(axis=None)


@pytest.mark.slow
def test_a_new_item_gets_its_categorys_festival_spike(retail):
    model, ahead = retail
    both = pd.concat([ahead, model.predict(future=ahead).to_frame()["mean"]], axis=1)
    sums = (
        both.query("unique_id >= 'item_75' and festival == 1")
        .groupby("category")[["mean", "true_mean"]]
        .sum()
    )
    np.testing.assert_allclose(sums["mean"] / sums["true_mean"], [1, 1, 1], rtol=0.3)
