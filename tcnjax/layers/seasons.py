"""What the context says about each step of the horizon, before anything is learned."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Context = Float[Array, "*origins context"]
_FADE = 0.75  # the weight of a season, against the next one's
_RIDGE = 3.0


def seasonal_views(
    x: Context, seen: Context, season: int, horizon: int
) -> list[Float[Array, "*origins horizon"]]:
    """For each step, from the values a whole number of seasons earlier: whether the latest was
    seen, and its value; the one before; the recent seasons' shape on the last one's level; the
    latest change on a season before; the mean of all; and their spread around the shape. Views
    that need more seasons are left out."""
    count, cells = x.shape[-1] // season, x.shape[:-1]
    if count == 0:
        return []
    x, seen = (v[..., -count * season :].reshape(*cells, count, season) for v in (x, seen))

    def mean(values: Array, weights: Array, axis: int) -> Array:
        return (values * weights).sum(axis, keepdims=True) / jnp.maximum(
            weights.sum(axis, keepdims=True), 1e-6
        )

    views = [seen[..., -1:, :], x[..., -1:, :]]
    if count > 1:
        fading = seen * _FADE ** np.arange(count, dtype=np.float32)[::-1].reshape(
            *(1,) * len(cells), -1, 1
        )
        levels = mean(x, seen, -1)
        shape = mean(x - levels, fading, -2)
        views += [x[..., -2:-1, :], shape + levels[..., -1:, :]]
        latest = slice(-max(season // 4, 1), None)
        both = seen[..., -2:, latest].prod(-2, keepdims=True)
        change = mean(jnp.diff(x[..., -2:, latest], axis=-2), both, -1)
        views.append(jnp.broadcast_to(change, shape.shape))
    if count > 2:
        views += [mean(x, seen, -2), mean(jnp.abs(x - levels - shape), fading, -2)]
    return [
        jnp.tile(view[..., 0, :horizon], -(-horizon // season))[..., :horizon] for view in views
    ]


def driver_effects(
    x: Context,
    seen: Context,
    before: Float[Array, "*origins context drivers"],
    memory: int,
    ahead: Float[Array, "*origins horizon drivers"],
) -> list[Float[Array, "*origins horizon drivers"]]:
    """How far each driver lies from its recent mean, and the effect that a ridge regression
    within the context expects of that."""
    weights = seen[..., None]
    count = jnp.maximum(weights.sum(-2, keepdims=True), 1)
    centred = (before - (before * weights).sum(-2, keepdims=True) / count) * weights
    slope = (centred * x[..., None]).sum(-2, keepdims=True) / (
        (centred * centred).sum(-2, keepdims=True) + _RIDGE
    )
    change = ahead - before[..., -memory:, :].mean(-2, keepdims=True)
    return [change, slope * change]
