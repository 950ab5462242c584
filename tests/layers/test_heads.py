"""Likelihoods against SciPy, and samplers and quantiles against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import tcnjax as tj
from tcnjax.core import LEVELS, Scale, jit

LOC, SPREAD, SIZE = 3.0, 2.0, 4.0
SCALE = Scale(*(jnp.full(1, value) for value in (LOC, SPREAD, SIZE)))


def negative_binomial(mean, shape):
    return stats.nbinom(1 / shape, 1 / (1 + shape * mean))


CASES = {
    "gaussian": (tj.Gaussian(), [0.5, 1.5], stats.norm(4, 3)),
    "t3": (tj.StudentT(df=3), [0.5, 1.5], stats.t(3, 4, 3)),
    "t": (tj.StudentT(), [0.5, 1.5, 1.5], stats.t(5, 4, 3)),
    "poisson": (tj.Poisson(), [0.5], stats.poisson(2)),
    "poisson large": (tj.Poisson(), [2500.0], stats.poisson(10_000)),
    "negbin": (tj.NegativeBinomial(), [1.5, 0.6], negative_binomial(6, 0.3)),
    "negbin sparse": (tj.NegativeBinomial(), [0.1, 6.0], negative_binomial(0.4, 3)),
    "negbin large": (tj.NegativeBinomial(), [500.0, 0.1], negative_binomial(2000, 0.05)),
    "spline": (
        tj.Spline(2, counts=False),
        [0.5, 1, 4, 0.75, 0.25],
        stats.rv_histogram(([0.75, 0.25], [4, 5.5, 7.5]), density=False),
    ),
    "beta": (tj.Beta(), [0.25, 8.0], stats.beta(2, 6)),
    "bernoulli": (tj.Bernoulli(), [np.log(0.33 / 0.67)], stats.bernoulli(0.33)),
}


@pytest.mark.parametrize(("head", "theta", "truth"), CASES.values(), ids=CASES)
def test_a_head_is_its_distribution(head, theta, truth):
    y = truth.ppf([0.02, 0.3, 0.6, 0.97]).astype(np.float32)

    def parts(theta):
        distribution = head.distribution(theta, SCALE)
        draws = distribution.sample(seed=jax.random.key(0), sample_shape=20_000)
        return distribution.log_prob(jnp.asarray(y)), draws[:, 0], head.knots(theta, SCALE)[0]

    with jax.numpy_rank_promotion("allow"):  # distrax relies on it
        log_prob, draws, knots = jax.device_get(jit(parts, effort=0)(np.float32([theta])))
    np.testing.assert_allclose(
        log_prob, truth.logpmf(y) if head.whole else truth.logpdf(y), atol=2e-4
    )
    points = truth.ppf(np.arange(1, 50) / 50)
    np.testing.assert_allclose((draws[:, None] <= points).mean(0), truth.cdf(points), atol=0.012)
    np.testing.assert_allclose(
        np.round(knots) if head.whole else knots, truth.ppf(LEVELS), rtol=0.01, atol=2e-3
    )


def test_a_mixture_is_the_weighted_sum_of_its_parts():
    head, theta = tj.Mixture(tj.Gaussian(), 2), jnp.float32([[0, np.log(3), -2, 0.5, 2, 1]])
    parts, y = (stats.norm(-1, 1), stats.norm(7, 2)), np.float32([0.5])
    density = 0.25 * parts[0].pdf(y) + 0.75 * parts[1].pdf(y)
    np.testing.assert_allclose(
        head.distribution(theta, SCALE).log_prob(y), np.log(density), rtol=1e-5
    )
    knots = np.asarray(head.knots(theta, SCALE)[0])
    np.testing.assert_allclose(
        0.25 * parts[0].cdf(knots) + 0.75 * parts[1].cdf(knots), LEVELS, atol=1e-3
    )


def test_quantiles_never_cross_and_their_loss_is_the_pinball():
    head, rng = tj.Quantiles((0.1, 0.5, 0.9), counts=False), np.random.default_rng(0)
    theta = head.parameters(jnp.float32(rng.normal(0, 30, (500, 3))), SCALE)
    assert (np.diff(head.knots(theta, SCALE)) >= 0).all()
    loss = head.loss(jnp.float32([[-1, 0, 2]]), SCALE, jnp.float32([5]), jnp.ones(1))
    assert loss[0] == pytest.approx(2 * (0.1 * 4 + 0.5 * 2 + 0.1 * 2) / 3)  # quantiles 1, 3 and 7


@pytest.mark.parametrize("y", [-40.0, 1.0, 3.3, 6.0, 40.0])
def test_a_splines_crps_and_its_gradient_equal_the_integral(y):
    head, raw = tj.Spline(4, False, units="data"), np.random.default_rng(0).normal(size=(1, 9))

    def integral(raw):
        theta = np.float64(head.parameters(jnp.float32(raw), SCALE)[0])
        levels = np.r_[0, theta[5:].cumsum()]
        values = LOC + SPREAD * (theta[0] + np.r_[0, (theta[1:5] * theta[5:]).cumsum()])
        grid = np.linspace(0, 1, 100_001)
        error = y - np.interp(grid, levels, values)
        return integrate.trapezoid(2 * error * (grid - (error < 0)), grid)

    def closed(raw):
        return head.loss(head.parameters(raw, SCALE), SCALE, jnp.float32([y]), jnp.ones(1))[0]

    loss, gradient = jit(jax.value_and_grad(closed), effort=0)(np.float32(raw))
    assert loss == pytest.approx(integral(raw), rel=1e-4)
    slopes = [(integral(raw + step) - integral(raw - step)) / 0.02 for step in np.eye(9) / 100]
    np.testing.assert_allclose(gradient[0], slopes, atol=2e-3)


@pytest.mark.parametrize(("units", "loss"), [(None, 0.5), ("data", 4), ("scaled", 4 / SPREAD)])
def test_the_units_of_an_error(units, loss):
    """The forecast is 3 and the value 7, in a series whose mean size is 8."""
    found = tj.Point(units=units).loss(jnp.zeros((1, 1)), SCALE, jnp.float32([7]), jnp.float32([8]))
    assert found[0] == pytest.approx(loss)


@pytest.mark.parametrize(
    ("head", "value"),
    [(tj.Poisson(), 1.5), (tj.NegativeBinomial(), -1), (tj.Beta(), 2), (tj.Bernoulli(), 0.5)],
)
def test_values_that_a_head_cannot_give_are_refused(head, value, table):
    table = table.assign(y=np.where(table.index == 75, value, 1.0))
    with pytest.raises(tj.InputError, match=f"series 's1' has {value} at 2024-01-06"):
        tj.Forecaster(tj.DeepAR(head=head), horizon=3).fit(table)
