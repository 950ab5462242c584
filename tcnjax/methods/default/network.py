"""The network that weighs a window's views into quantiles, for NumPy or JAX arrays.

Its weights are one flat dictionary. The body gives a vector for each lead, and the top turns that
into quantiles. Adapting to a table moves only the top's biases.
"""

import functools
import zlib
from importlib.resources import files
from typing import Any

import numpy as np
from jaxtyping import Float

from tcnjax.methods.default.averages import namespace, total
from tcnjax.methods.default.intermittent import mean_weights
from tcnjax.methods.default.views import QUANTILES, Views
from tcnjax.uncertainty.levels import SCORES, normal_scores, values_at

Weights = dict[str, Any]
Hidden = Float[Any, "*cells width"]
Scaled = Float[Any, "*cells quantiles"]  # in units of `Views.unit` from `Views.base`

_VIEWS_VERSION = 3  # raise it whenever the views, the network or the shared effects change meaning
TOP = ("top.in", "top.bias", "top.out", "output", "output.bias")
WINDOW_BLOCKS = ("window1", "window2", "window3")
LEAD_BLOCKS = ("lead1", "lead2")
SHOWN = (0.1, 0.9, 0.995)  # the levels of each sample that the network is told
_SCORES = normal_scores(QUANTILES)
_MEAN_WEIGHTS = mean_weights(_SCORES)


@functools.cache
def _outward() -> Float[np.ndarray, "gaps quantiles"]:
    """Sums the gaps between quantiles outward from the median. Gaps of 1 give a normal."""
    gap, level = np.arange(len(QUANTILES) - 1)[:, None], np.arange(len(QUANTILES))
    sides = 1.0 * (gap < level) - (gap < QUANTILES.index(0.5))
    return (np.diff(_SCORES)[:, None] * sides).astype(np.float32)


@functools.cache
def prior_version() -> str:
    """A saved model holds this in place of the shipped weights."""
    return f"{_VIEWS_VERSION}-{zlib.crc32((files(__package__) / 'weights.npz').read_bytes()):08x}"


@functools.cache
def shipped_weights() -> Weights:
    """The weights that ``python -m experiments.pretraining`` made."""
    with (files(__package__) / "weights.npz").open("rb") as file:
        weights = {name: array.astype(np.float32) for name, array in np.load(file).items()}
    for array in weights.values():
        array.setflags(write=False)
    return weights


def _dense(x: Any, kernel: Any) -> Any:
    """One matrix product over all leading axes. NumPy would make one for each.

    The views have their last axis first in memory. That is kept, since NumPy's loops are then long.
    """
    if isinstance(x, np.ndarray) and x.strides[0] < x.strides[-1]:
        return (kernel.T @ x.T.reshape(x.shape[-1], -1)).reshape(-1, *x.shape[-2::-1]).T
    return (x.reshape(-1, x.shape[-1]) @ kernel).reshape(*x.shape[:-1], -1)


def _dot(a: Any, b: Any) -> Any:
    """Over the last axis, which is kept."""
    return total(a.T, b.T).T[..., None]


def _normalised(x: Hidden) -> Hidden:
    return x * (_dot(x, x) / x.shape[-1] + 1e-6) ** -0.5


def _block(weights: Weights, name: str, x: Hidden) -> Hidden:
    """A residual block with a gated linear unit."""
    inner, size = _dense(_normalised(x), weights[f"{name}.in"]), len(weights[f"{name}.out"])
    inner += weights[f"{name}.bias"]
    gated = namespace(inner).maximum(inner[..., :size], 0)
    gated *= inner[..., size:]
    return x + _dense(gated, weights[f"{name}.out"])


def body(weights: Weights, views: Views) -> Float[Any, "windows leads width"]:
    """A vector for each lead of each window."""
    xp = namespace(views.window)
    window = _dense(views.window, weights["window"])
    for name in WINDOW_BLOCKS:
        window = _block(weights, name, window)
    samples = [xp.clip(views.samples[..., QUANTILES.index(level)], -200, 200) for level in SHOWN]
    shown = xp.concatenate([views.terms, *samples], -1)
    inputs = xp.concatenate([views.lead, shown / xp.sqrt(1 + xp.abs(shown))], -1)
    x = _dense(inputs, weights["lead"]) + window[:, None]
    for name in LEAD_BLOCKS:
        x = _block(weights, name, x)
    return x


def top(
    weights: Weights,
    hidden: Hidden,
    terms: Float[Any, "*cells terms"],
    samples: Float[Any, "*cells samples quantiles"],
    floor: Float[Any, "*cells"],
) -> Scaled:
    """A gated sum of the terms with a fan around it, averaged with the past values' quantiles."""
    xp, x = namespace(hidden), _normalised(_block(weights, "top", hidden))
    outward = _outward()
    edges = np.cumsum([terms.shape[-1], 1, 1, len(outward)])
    gates, shift, width, gaps, mix = xp.split(
        _dense(x, weights["output"]) + weights["output.bias"], edges, -1
    )
    own = 0.1 * _dot(gates, terms) + shift
    own = own + _dense(xp.exp(xp.clip(gaps + width, -9, 4)), outward)
    mix = xp.exp(xp.clip(mix - 4, -20, 10))
    q = (own + (mix[..., None] * samples).sum(-2)) / (1 + mix.sum(-1, keepdims=True))
    return xp.maximum(q, floor[..., None] + 0.05 * (q - floor[..., None]))


def mean(
    weights: Weights,
    hidden: Hidden,
    q: Scaled,
    floor: Float[Any, "*cells"],
    rates: Float[Any, "*cells rates"],
) -> Float[Any, "*cells"]:
    """The mean of a series that is never negative, in units of ``Views.demand``.

    It is a weighted mean of the ``rates`` and of the quantiles' own mean, times a factor.
    """
    xp, base, unit = namespace(hidden), rates[..., :1], rates[..., 1:2]
    values, noise = base + unit * q, -(base + unit * floor[..., None])  # a count's is 0.5
    own = _dense(values * (values > xp.maximum(noise, 0)), _MEAN_WEIGHTS[:, None])
    guesses = xp.concatenate([own, xp.maximum(base, 0), rates[..., 2:]], -1)
    outputs = _dense(_normalised(hidden), weights["mean"]) + weights["mean.bias"]
    shares = xp.exp(xp.clip(outputs[..., 1:], -20, 20))
    return xp.exp(xp.clip(outputs[..., 0], -8, 4)) * (shares * guesses).sum(-1) / shares.sum(-1)


def pinball(q: Scaled, target: Float[Any, "*cells"]) -> Float[Any, "*cells"]:
    """The pinball loss, as the mean over the levels."""
    error, levels = target[..., None] - q, np.array(QUANTILES, np.float32)
    return namespace(q).maximum(levels * error, (levels - 1) * error).mean(-1)


def knots_of(
    q: Scaled, base: Float[Any, "*cells"], unit: Float[Any, "*cells"]
) -> Float[Any, "*cells knots"]:
    """The quantiles at ``LEVELS``, in the data's units."""
    return base[..., None] + unit[..., None] * values_at(q, SCORES, _SCORES)
