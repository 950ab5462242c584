"""How a forecast distribution is stored: its quantiles at ``LEVELS``, called *knots*.

Between and beyond the knots, the quantile function is linear in the normal score of the level.
That is exact for a Gaussian, keeps quantiles ordered, and continues the tails. A count is stored
as the count plus uniform noise on (-0.5, 0.5), so rounding a quantile gives the count's own.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

_TAIL = (0.001, 0.005, 0.01, 0.025)
LEVELS = (*_TAIL, *(n / 20 for n in range(1, 20)), *(round(1 - p, 3) for p in reversed(_TAIL)))
DECILES = tuple(n / 10 for n in range(1, 10))


def normal_scores(levels: Sequence[float]) -> Float[np.ndarray, " levels"]:
    """The standard normal quantile of each level."""
    return np.array([NormalDist().inv_cdf(level) for level in levels])


SCORES = normal_scores(LEVELS)
# For scores in cells that are narrower than any gap between knots: the knot below the cell before.
_MANY = 2000
_REACH = 4
_PER_UNIT = 32
_BELOW = np.searchsorted(SCORES[1:-1], (np.arange(2 * _REACH * _PER_UNIT) - 1) / _PER_UNIT - _REACH)


def decile_loss(errors: Float[np.ndarray, "*cells deciles"]) -> Float[np.ndarray, "*cells"]:
    """Twice the pinball loss, as the mean over ``DECILES``. An error is the value less a decile."""
    return (np.abs(errors) + (2 * np.array(DECILES) - 1) * errors).mean(-1)


def ordered(knots: Float[Any, "*cells knots"]) -> Float[Any, "*cells knots"]:
    """Each raised to the highest before it. NumPy or JAX."""
    if isinstance(knots, np.ndarray):
        return np.maximum.accumulate(knots, -1)
    return jax.lax.cummax(knots, knots.ndim - 1)


def values_at(
    knots: Float[Any, "*cells knots"], scores: Float[Any, "*#cells n"], grid: np.ndarray = SCORES
) -> Float[Any, "*cells n"]:
    """The quantiles at normal ``scores``, from ``knots`` at ``grid``. NumPy or JAX."""
    xp = knots.__array_namespace__()
    if len(grid) == 1:
        return knots + 0 * scores.astype(knots.dtype)[(None,) * (knots.ndim - scores.ndim)]
    fixed = np if isinstance(scores, np.ndarray) else xp
    if fixed is np and grid is SCORES and scores.size > _MANY:
        left, share = _segments(scores)
    else:
        at = fixed.asarray(grid)
        left = fixed.clip(fixed.searchsorted(at, scores, side="right") - 1, 0, len(grid) - 2)
        share = (scores - at[left]) / (at[left + 1] - at[left])
    share = share.astype(knots.dtype, copy=False)
    if scores.ndim == 1:
        share = share.reshape((1,) * (knots.ndim - 1) + (-1,))
        low, high = knots[..., left], knots[..., left + 1]
    else:
        low, high = _neighbours(knots, left)
    values = low + share * (high - low)
    return xp.where(share <= 1, xp.minimum(values, high), values)


def scores_of(
    knots: Float[Any, "*cells knots"], values: Float[Any, "*cells n"], grid: np.ndarray = SCORES
) -> Float[Any, "*cells n"]:
    """The inverse of ``values_at``, kept within 6 deviations."""
    xp = knots.__array_namespace__()
    at = xp.asarray(grid, dtype=None if xp is np else knots.dtype)
    below = xp.sum(knots[..., None, :] <= values[..., None], axis=-1, dtype=np.int16)
    left = xp.minimum(xp.maximum(below - 1, 0), len(grid) - 2)
    low, high = _neighbours(knots, left)
    width = xp.maximum(
        xp.maximum(high - low, 1e-3 * xp.abs(values - low)), 1e-35 if xp is np else 1e-18
    )
    return xp.clip(at[left] + (values - low) / width * (at[left + 1] - at[left]), -6, 6)


def _segments(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The knot below each score, and its share of the way to the next, without a search."""
    at = SCORES.astype(scores.dtype)
    cells = (np.clip(scores.T, -_REACH, _REACH) * _PER_UNIT + _REACH * _PER_UNIT).astype(np.intp)
    left = _BELOW.take(cells, mode="clip")
    left += np.append(at[1:-1], at.dtype.type(np.nan)).take(left) <= scores.T
    return left.T, ((scores.T - at.take(left)) / np.diff(at).take(left)).T


def _neighbours(knots: Any, left: Any) -> tuple[Any, Any]:
    """The knots at ``left`` and after it. In NumPy, a flat ``take`` is several times quicker."""
    if not (isinstance(knots, np.ndarray) and isinstance(left, np.ndarray)):
        xp = (left if isinstance(knots, np.ndarray) else knots).__array_namespace__()
        return xp.take_along_axis(knots, left, -1), xp.take_along_axis(knots, left + 1, -1)
    if knots.flags.f_contiguous:
        flat, step = knots.T.ravel(), knots.size // knots.shape[-1]
        index = left.T * np.intp(step) + np.arange(step).reshape(knots.shape[-2::-1])
        return flat.take(index).T, flat[step:].take(index).T
    flat = knots.ravel()
    index = left + np.arange(0, knots.size, knots.shape[-1]).reshape(*knots.shape[:-1], 1)
    return flat.take(index), flat[1:].take(index)


def with_doubt(
    knots: Float[Any, "*cells knots"], doubt: Float[Any, "*cells"], most: float = 30
) -> tuple[Float[Any, "*cells knots"], Float[Any, "*cells"]]:
    """Widen a forecast whose level may be off by the share ``doubt``, which adds at ``most`` so
    many of its standard deviations. Also gives the doubt's share of the new variance."""
    xp, (low, middle, high) = knots.__array_namespace__(), map(LEVELS.index, (0.1, 0.5, 0.9))
    median = knots[..., middle, None]
    spread = (knots[..., high] - knots[..., low]) / np.float32(SCORES[high] - SCORES[low])
    added = xp.minimum(xp.abs(doubt * median[..., 0]) / (spread + 1e-30), most) ** 2
    return median + (knots - median) * xp.sqrt(1 + added)[..., None], added / (1 + added)
