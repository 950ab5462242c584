"""What the errors on the validation windows teach: a calibration, and a copula over the horizon."""

from dataclasses import dataclass

import numpy as np
import scipy
from jaxtyping import Float

from tcnjax.uncertainty.levels import LEVELS, SCORES
from tcnjax.uncertainty.marginals import Marginals

_FARTHEST = 3.0  # normal scores are clipped here, so that one wild error cannot set the copula
_PRIOR_PAIRS = 20


@dataclass(frozen=True)
class Residuals:
    """``scores[i]`` is the normal score at which the forecast covered a share ``LEVELS[i]`` of
    the values. ``correlation[k]`` is that of two errors ``k`` steps apart."""

    scores: list[float]
    correlation: list[float]

    @classmethod
    def none(cls, horizon: int) -> "Residuals":
        """No calibration and independent steps, for a fit without validation errors."""
        return cls(SCORES.tolist(), [1.0] + [0.0] * (horizon - 1))

    @classmethod
    def fit(
        cls,
        forecast: Marginals,
        y: Float[np.ndarray, "windows horizon"],
    ) -> "Residuals":
        """Learn from forecasts of values ``y`` that the model was not trained on."""
        if np.isnan(y).all():
            return cls.none(y.shape[1])
        bounds = np.where(np.isnan(y)[..., None], np.nan, forecast.bounds(y))
        return cls(_conformal_scores(bounds).tolist(), _correlation(bounds).tolist())

    def factor(self, length: int | None = None) -> Float[np.ndarray, "steps steps"]:
        """A matrix F for which F F' is the nearest valid correlation matrix of ``length`` steps
        in a row, by default the horizon."""
        steps = np.arange(length or len(self.correlation))
        values, vectors = np.linalg.eigh(np.take(self.correlation, np.abs(steps[:, None] - steps)))
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return (root / np.linalg.norm(root, axis=1, keepdims=True)).astype(np.float32)


def _conformal_scores(
    bounds: Float[np.ndarray, "windows horizon 2"],
) -> Float[np.ndarray, " knots"]:
    """Split conformal prediction on the size of the normal score, with ties broken at random.

    The median stays, since a validation span shares its shocks and would bias it. Levels too far
    out for the sample are stretched as much as the last that it supports.
    """
    low, high = scipy.special.ndtr(bounds[~np.isnan(bounds[..., 0])]).T
    levels = low + (high - low) * np.random.default_rng(0).random(len(low))
    sizes = np.abs(scipy.special.ndtri(levels))
    inside = 2 * np.array(LEVELS) - 1
    supported = (inside > 0) & ((1 - inside) * (len(sizes) + 1) >= 5)
    if not supported.any():
        return SCORES
    stretch = np.quantile(sizes, inside[supported], method="weibull") / SCORES[supported]
    return SCORES * np.interp(np.abs(SCORES), SCORES[supported], stretch)


def _correlation(bounds: Float[np.ndarray, "windows horizon 2"]) -> Float[np.ndarray, " horizon"]:
    """The correlation of the latent normal scores, by lag.

    A count shows only the interval that its score lies in. The interval's mean then stands in
    for the score, and the product of two is divided by the variances that their means explain.
    """
    low, high = np.moveaxis(bounds, -1, 0)
    mass = scipy.special.ndtr(high) - scipy.special.ndtr(low)
    tied, mass = mass > 1e-6, np.maximum(mass, 1e-6)
    at_low, at_high = (np.exp(-z * z / 2) / np.sqrt(2 * np.pi) for z in (low, high))
    mean = np.where(tied, (at_low - at_high) / mass, (low + high) / 2)
    explained = np.where(tied, mean**2 - (low * at_low - high * at_high) / mass, 1)
    explained = np.where(np.isnan(low), 0, np.clip(explained, 0, 1))
    mean = np.nan_to_num(np.clip(mean, -_FARTHEST, _FARTHEST))
    variance = max(np.sum(mean**2) / max(explained.sum(), 1e-9), 1e-9)
    products, weights = (_lagged_products(values) for values in (mean, explained))
    correlation = [1.0]
    for product, weight in zip(products[1:], weights[1:], strict=True):
        prior = correlation[-1] * (len(correlation) > 1)  # a lag with few pairs follows the last
        correlation.append((product / variance + _PRIOR_PAIRS * prior) / (weight + _PRIOR_PAIRS))
    return np.clip(correlation, -1, 1)


def _lagged_products(values: Float[np.ndarray, "windows horizon"]) -> Float[np.ndarray, " horizon"]:
    horizon = values.shape[1]
    return np.fft.irfft((np.abs(np.fft.rfft(values, 2 * horizon)) ** 2).sum(0))[:horizon]
