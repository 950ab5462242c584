"""The one rule by which forecasts are mixed: an Ensemble's, a Combination's, or a head's parts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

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

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        each = ndtr(scores_of(forecasts, jnp.broadcast_to(middle, forecasts.shape)))
        short = (weights * each).sum(0) < levels
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    low = forecasts.min(0, where=weights > 0, initial=jnp.inf)
    high = forecasts.max(0, where=weights > 0, initial=-jnp.inf)
    below, above = jax.lax.fori_loop(0, _HALVINGS, halve, (low, high))
    return jnp.where(above == high, high, below)  # exact at either end


def with_damped_tail(
    mixed: Float[np.ndarray, "windows horizon knots"],
    forecasts: Float[np.ndarray, "members windows horizon knots"],
    records: Float[np.ndarray, " windows"],
) -> Float[np.ndarray, "windows horizon knots"]:
    """A mixture has the heaviest of its members' tails, and one wild tail ruins its mean.

    So above both its quantile 0.9 and the series' record, a quantile grows only as a logarithm, or
    as the lowest of the members' does.
    """
    edge = np.fmax(mixed[..., _HIGH, None], records[:, None, None], dtype=float)
    unit, beyond = edge - mixed[..., _MIDDLE, None] + 1e-30, np.maximum(mixed - edge, 0)
    slowed = np.maximum(edge + unit * np.log1p(beyond / unit), forecasts.min(0))
    return np.minimum(mixed, slowed.astype(np.float32))
