"""MatFact: temporally regularised matrix factorisation (Yu, Rao and Dhillon, 2016).

The standardised series are mixtures of a few latent ones, each of which is kept close to an
autoregression. The mixtures, the latent series and the autoregressions are fitted in turn.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.fft import irfft, next_fast_len, rfft
from scipy.sparse.linalg import LinearOperator, cg

from experiments.datasets.protocols import Data
from experiments.harness.scoring import Predictor, as_deciles, last_steps, rolling

_WEEKS, _RANK, _ROUNDS, _CG_STEPS = 8, 40, 15, 15
_RIDGE, _LAG_RIDGE = 0.5, 2.0
_STIFFNESS = (1.0, 5.0, 25.0, 125.0)  # the weight of the autoregressions' errors
Latent = Float[np.ndarray, "rank steps"]
Weights = Float[np.ndarray, "rank lags"]


def matfact(data: Data, seed: int) -> Predictor:
    """Fitted anew for each window, with the stiffness that did best on the windows before all."""

    def stiff(value: float) -> Predictor:
        return lambda past, plan: as_deciles(forecast(past, data.season, data.horizon, value, seed))

    return min(
        map(stiff, _STIFFNESS), key=lambda one: rolling(data.earlier(), one).metrics()["ql50"]
    )


def forecast(
    past: pd.DataFrame, season: int, horizon: int, stiffness: float, seed: int
) -> Float[np.ndarray, "series horizon"]:
    """Fit to the last eight weeks. The lags are the last season, and the season a week before."""
    y = last_steps(past, _WEEKS * 7 * season)
    lags = np.r_[1 : season + 1, 7 * season : 8 * season]
    lags = lags[lags < y.shape[1] / 2]
    mean, deviation = y.mean(1, keepdims=True), y.std(1, keepdims=True) + 1e-9
    y = (y - mean) / deviation
    x = np.random.default_rng(seed).normal(0, 0.1, (min(_RANK, len(y)), len(y))) @ y
    for _ in range(_ROUNDS):
        mixing = _ridge(x.T, y.T, _RIDGE).T
        x = _latent(y, mixing, x, _autoregressions(x, lags, stiffness), lags, stiffness)
    weights = _autoregressions(x, lags, stiffness)
    for _ in range(horizon):
        x = np.column_stack([x, (weights * x[:, -lags]).sum(1)])
    return np.maximum(mean + deviation * (mixing @ x[:, -horizon:]), 0)


def _ridge(x: np.ndarray, y: np.ndarray, penalty: float) -> np.ndarray:
    transposed = x.swapaxes(-1, -2)
    return np.linalg.solve(transposed @ x + penalty * np.eye(x.shape[-1]), transposed @ y)


def _autoregressions(x: Latent, lags: Int[np.ndarray, " lags"], stiffness: float) -> Weights:
    steps = np.arange(lags[-1], x.shape[1])
    earlier = x[:, steps[:, None] - lags]
    return _ridge(earlier, x[:, steps, None], _LAG_RIDGE / stiffness)[..., 0]


def _latent(
    y: np.ndarray,
    mixing: np.ndarray,
    x: Latent,
    weights: Weights,
    lags: Int[np.ndarray, " lags"],
    stiffness: float,
) -> Latent:
    """Conjugate gradients from ``x``. The autoregressions' errors are a convolution of it."""
    steps, gram = x.shape[1], mixing.T @ mixing + _RIDGE * np.eye(len(x))
    size = next_fast_len(steps)
    taps = np.zeros((len(x), size))
    taps[:, 0], taps[:, lags] = 1, -weights
    spectrum, scored = rfft(taps), (lags[-1] <= np.arange(size)) & (np.arange(size) < steps)

    def times_hessian(flat: np.ndarray) -> np.ndarray:
        errors = irfft(rfft(flat.reshape(x.shape), size) * spectrum, size) * scored
        back = irfft(rfft(errors) * spectrum.conj(), size)[:, :steps]
        return (gram @ flat.reshape(x.shape) + stiffness * back).ravel()

    hessian = LinearOperator((x.size, x.size), times_hessian, dtype=float)
    return cg(hessian, (mixing.T @ y).ravel(), x.ravel(), maxiter=_CG_STEPS)[0].reshape(x.shape)
