"""How a forecast distribution is stored: its quantiles at ``LEVELS``, called *knots*.

Between and beyond the knots, the quantile function is linear in the normal score of the level.
That is exact for a Gaussian, keeps quantiles ordered, and continues the tails. A count is stored
as the count plus uniform noise on (-0.5, 0.5), so rounding a quantile gives the count's own.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Float

_TAIL = (0.001, 0.005, 0.01, 0.025)
LEVELS = (*_TAIL, *(n / 20 for n in range(1, 20)), *(round(1 - p, 3) for p in reversed(_TAIL)))
DECILES = tuple(n / 10 for n in range(1, 10))


def normal_scores(levels: Sequence[float]) -> Float[np.ndarray, " levels"]:
    """The standard normal quantile of each level."""
    return np.array([NormalDist().inv_cdf(level) for level in levels])


SCORES = normal_scores(LEVELS)


def decile_loss(errors: Float[np.ndarray, "*cells deciles"]) -> Float[np.ndarray, "*cells"]:
    """Twice the pinball loss, as the mean over ``DECILES``. An error is the value less a decile."""
    return (np.abs(errors) + (2 * np.array(DECILES) - 1) * errors).mean(-1)


def values_at(
    knots: Float[Any, "*cells knots"], scores: Float[Any, "*#cells n"], grid: np.ndarray = SCORES
) -> Float[Any, "*cells n"]:
    """The quantiles at normal ``scores``, from ``knots`` at ``grid``. NumPy or JAX."""
    xp = knots.__array_namespace__()
    if len(grid) == 1:
        return knots + 0 * scores.astype(knots.dtype)[(None,) * (knots.ndim - scores.ndim)]
    fixed = np if isinstance(scores, np.ndarray) else xp
    at = fixed.asarray(grid)
    left = fixed.clip(fixed.searchsorted(at, scores, side="right") - 1, 0, len(grid) - 2)
    share = ((scores - at[left]) / (at[left + 1] - at[left])).astype(knots.dtype)
    if scores.ndim == 1:
        share = share.reshape((1,) * (knots.ndim - 1) + (-1,))
        low, high = knots[..., left], knots[..., left + 1]
    else:
        low, high = (xp.take_along_axis(knots, index, axis=-1) for index in (left, left + 1))
    values = low + share * (high - low)
    return xp.where(share <= 1, xp.minimum(values, high), values)


def scores_of(
    knots: Float[Any, "*cells knots"], values: Float[Any, "*cells n"], grid: np.ndarray = SCORES
) -> Float[Any, "*cells n"]:
    """The inverse of ``values_at``, kept within 6 deviations."""
    xp = knots.__array_namespace__()
    at = xp.asarray(grid)
    left = xp.clip(xp.sum(knots[..., None, :] <= values[..., None], axis=-1) - 1, 0, len(grid) - 2)
    low, high = (xp.take_along_axis(knots, index, axis=-1) for index in (left, left + 1))
    width = xp.maximum(xp.maximum(high - low, 1e-3 * xp.abs(values - low)), 1e-35)
    return xp.clip(at[left] + (values - low) / width * (at[left + 1] - at[left]), -6, 6)
