"""The multi-stage innovation state-space model (Seeger, Salinas and Flunkert, 2016).

Three stages decide whether a count is 0, whether it is then 1, and by how much it exceeds 2. Each
has a latent level that walks at random, plus a linear effect of the season's first harmonic. The
posterior is Laplace's approximation. For series as short as these it is found with dense matrices,
which give what the paper's Kalman smoother does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit, logit

from experiments.harness.scoring import Paths

Steps = Float[np.ndarray, "series steps"]
Square = Float[np.ndarray, "*series steps steps"]
Likelihood = Callable[[Steps, Steps], tuple[Steps, Steps, Steps]]  # its log, slope and curvature
_STRENGTHS = np.array([0.02, 0.05, 0.1, 0.2, 0.4])  # the deviation of the level's steps
_FIRST_LEVEL, _SEASON_EFFECT, _NEWTON_STEPS = 1.0, 0.2, 10


def _logistic(latent: Steps, y: Steps) -> tuple[Steps, Steps, Steps]:
    chance = expit(latent)
    return y * latent - np.logaddexp(0, latent), y - chance, chance * (1 - chance)


def _poisson(latent: Steps, y: Steps) -> tuple[Steps, Steps, Steps]:
    """The rate is a softplus of the latent value."""
    rate, rise = np.logaddexp(0, latent) + 1e-12, expit(latent)
    curvature = y * (rise / rate) ** 2 - (y / rate - 1) * rise * (1 - rise)
    return y * np.log(rate) - rate, (y / rate - 1) * rise, np.maximum(curvature, 0)


def _covariance(steps: int, season: int, strength: float) -> Square:
    t = np.arange(steps)
    seasonal = np.cos(2 * np.pi * (t[:, None] - t) / season) * (season > 1)
    return _FIRST_LEVEL**2 + strength**2 * np.minimum.outer(t, t) + _SEASON_EFFECT**2 * seasonal


def _laplace(
    likelihood: Likelihood,
    y: Steps,
    active: Bool[np.ndarray, "series steps"],
    mean: float,
    k: Square,
) -> tuple[Float[np.ndarray, " series"], Steps, Square]:
    """The log evidence, and ``a`` and ``B`` of the posterior N(mean + k a, k - k B k)."""
    latent = np.full(y.shape, mean)
    for _ in range(_NEWTON_STEPS):
        _, slope, curvature = (part * active for part in likelihood(latent, y))
        system = np.eye(len(k)) + curvature[..., None] * k
        a = np.linalg.solve(system, (slope + curvature * (latent - mean))[..., None])[..., 0]
        latent = mean + a @ k
    fit = (likelihood(latent, y)[0] * active).sum(1) - (a * (latent - mean)).sum(1) / 2
    b = np.linalg.inv(system) * curvature[:, None]
    return fit - np.linalg.slogdet(system)[1] / 2, a, b


def _latent_paths(
    likelihood: Likelihood, y: Steps, active: Any, mean: float, season: int, noise: Paths
) -> Paths:
    """Each series takes its likeliest strength, pulled toward the one that suits all."""
    steps, evidence, paths = y.shape[1], [], []
    for strength in _STRENGTHS:
        k = _covariance(steps + noise.shape[-1], season, strength)
        own, a, b = _laplace(likelihood, y, active, mean, k[:steps, :steps])
        across = k[steps:, :steps]
        root = np.linalg.cholesky(k[steps:, steps:] - across @ b @ across.T)
        evidence.append(own)
        paths.append((mean + a @ across.T)[:, None] + noise @ root.swapaxes(1, 2))
    pull = np.log(_STRENGTHS / _STRENGTHS[np.sum(evidence, 1).argmax()]) ** 2 / 2
    return np.array(paths)[(np.array(evidence) - pull[:, None]).argmax(0), np.arange(len(y))]


def sample(y: Steps, season: int, horizon: int, paths: int, rng: Any) -> Paths:
    """Fit each stage, then draw paths."""
    shape, stops = (len(y), paths, horizon), []
    for count in (0, 1):
        mean = logit(((y == count).sum() + 1) / ((y >= count).sum() + 2))
        noise = rng.standard_normal(shape)
        latent = _latent_paths(_logistic, 1.0 * (y == count), y >= count, mean, season, noise)
        stops.append(rng.random(shape) < expit(latent))
    excess = np.maximum(y - 2, 0)
    rate = (excess.sum() + 1) / ((y >= 2).sum() + 1)
    mean, noise = rate + np.log(-np.expm1(-rate)), rng.standard_normal(shape)
    latent = _latent_paths(_poisson, excess, y >= 2, mean, season, noise)
    return np.select(stops, [0.0, 1.0], 2.0 + rng.poisson(np.logaddexp(0, latent)))
