"""The one rule by which forecasts are mixed: an Ensemble's, a Combination's, or a head's parts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from tcnjax.uncertainty.gradients import as_quantile
from tcnjax.uncertainty.levels import LEVELS, scores_of

_MIDDLE = LEVELS.index(0.5)
_HIGH = LEVELS.index(0.9)
_HALVINGS = 24  # as many as a float32 has bits
_CELLS = 1024  # of NumPy arrays in a call, so that one compiled program serves all sizes


def mix(
    forecasts: Float[Any, "members *cells knots"],
    weights: Float[Any, "members *#cells"],
    as_mixture: bool = False,
) -> Float[Any, "*cells knots"]:
    """The weighted mean of the members' quantiles or, ``as_mixture``, of their probabilities.

    The weights sum to 1. NumPy in, NumPy out; or JAX.
    """
    if not as_mixture:
        return (weights[..., None] * forecasts).sum(0)
    if not (isinstance(forecasts, np.ndarray) and isinstance(weights, np.ndarray)):
        return _mixture(forecasts, weights)
    weights = np.broadcast_to(weights, forecasts.shape[:-1]).reshape(len(weights), -1)
    knots, count = forecasts.reshape(*weights.shape, -1), weights.shape[1]
    blocks = np.resize(np.arange(count), (-(-count // _CELLS), _CELLS))
    found = [_mixture(knots[:, block], weights[:, block]) for block in blocks]
    return np.concatenate(found)[:count].reshape(forecasts.shape[1:])


@jax.jit
def _mixture(
    forecasts: Float[Array, "members *cells knots"], weights: Float[Array, "members *#cells"]
) -> Float[Array, "*cells knots"]:
    """By bisection: each quantile lies between those of the members that have any weight."""
    weights, levels = weights[..., None], jnp.broadcast_to(jnp.array(LEVELS), forecasts.shape[1:])

    def cdf(values: Array) -> Array:
        each = ndtr(scores_of(forecasts, jnp.broadcast_to(values, forecasts.shape)))
        return (weights * each).sum(0)

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        short = cdf(middle) < levels
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    fixed = jax.lax.stop_gradient(forecasts)
    low = fixed.min(0, where=weights > 0, initial=jnp.inf)
    high = fixed.max(0, where=weights > 0, initial=-jnp.inf)
    below, above = jax.lax.fori_loop(0, _HALVINGS, halve, (low, high))
    return as_quantile(jnp.where(above == high, high, below), cdf)  # exact at either end


def with_damped_tail(
    mixed: Float[Any, "windows horizon knots"],
    forecasts: Float[Any, "members windows horizon knots"],
    records: Float[Any, " windows"],
) -> Float[Any, "windows horizon knots"]:
    """A mixture has the heaviest of its members' tails, and one wild tail ruins its mean.

    So above both its quantile 0.9 and the series' record, a quantile grows only as a logarithm, or
    as the lowest of the members' does.
    """
    xp = mixed.__array_namespace__()
    edge = xp.fmax(mixed[..., _HIGH, None], records[:, None, None].astype(float))
    unit, beyond = edge - mixed[..., _MIDDLE, None] + 1e-18, xp.maximum(mixed - edge, 0)
    slowed = xp.maximum(edge + unit * xp.log1p(beyond / unit), forecasts.min(0))
    return xp.minimum(mixed, slowed.astype(mixed.dtype))
