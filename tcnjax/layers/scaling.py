"""The location and size of a window, from its past alone."""

from typing import Literal, NamedTuple, get_args

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tcnjax.layers import batch
from tcnjax.layers.batch import Batch

Scaling = Literal["standard", "mean", "mean+1", "series", "clamped", "none"]
SCALINGS = get_args(Scaling)
_LINEAR_RANGE = 6.0
_FARTHEST = 1e4


class Scale(NamedTuple):
    """The location and size of each window, taken from its past.

    Args:
        loc: What is subtracted from the values.
        spread: What they are then divided by.
        size: What a count head multiplies its mean by.

    Example:
        >>> scale = core.Scale(jnp.array([10.0]), jnp.array([2.0]), jnp.array([11.0]))
        >>> scale.apply(jnp.array([14.0])).tolist(), scale.expand().loc.shape
        ([2.0], (1, 1))
        >>> scale.as_input(jnp.array([210.0])).round().tolist()
        [11.0]
    """

    loc: Float[Array, "*shape"]
    spread: Float[Array, "*shape"]
    size: Float[Array, "*shape"]

    def expand(self) -> "Scale":
        """Return the scale with one more axis at the end, to broadcast over steps."""
        return Scale(*(part[..., None] for part in self))

    def apply(self, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Return ``y`` in scaled units, ``(y - loc) / spread``.

        An outlier is cut off at 10,000 units, unless nothing is scaled.
        """
        farthest = jnp.where((self.loc == 0) & (self.spread == 1), jnp.inf, _FARTHEST)
        return jnp.clip((y - self.loc) / self.spread, -farthest, farthest)

    def as_input(
        self, y: Float[Array, "*shape"], observed: Array | bool = True, *, compress: bool = True
    ) -> Array:
        """Return ``y`` scaled for a network, with 0 where it was not ``observed``.

        With ``compress``, the input grows only logarithmically beyond six units, so a sample path
        that is fed its own outliers cannot run away.
        """
        x = jnp.where(observed, self.apply(y), 0)
        if not compress:
            return x
        inside = jnp.clip(x, -_LINEAR_RANGE, _LINEAR_RANGE)
        return inside + jnp.sign(x) * jnp.log(1 + jnp.abs(x - inside))


def fit_scale(
    kind: str | None,
    y: Float[Array, "batch *windows steps"],
    observed: Bool[Array, "batch *windows steps"],
    level: Float[Array, "batch *windows"],
    batch: Batch,
) -> Scale:
    """The scale of each window. Absolute values stand in for squares, which would overflow.

    ``level``, the series' long-run mean |y|, takes over where a window is empty or all zero.
    """
    count = observed.sum(-1).astype(level.dtype)
    share = observed / jnp.maximum(count, 1)[..., None]
    mean = (share * y).sum(-1)
    size = jnp.where(count > 0, (share * jnp.abs(y)).sum(-1), level)
    zero, floor = jnp.zeros_like(size), 0.1 * jnp.maximum(level - size, 0)
    if kind == "none":
        return Scale(zero, zero + 1, zero + 1)
    if kind == "mean+1" or (kind == "mean" and batch.spec.counts):
        return Scale(zero, size + 1, size + 1)
    if kind == "mean":
        return Scale(zero, size + floor, size + 1)
    if kind == "clamped":
        variance = (share * jnp.clip(y - mean[..., None], -1e6, 1e6) ** 2).sum(-1)
        return Scale(mean, jnp.sqrt(jnp.clip(variance, 10**2, 1000**2)), size + 1)
    floor += size * (1e-3 + 1 / (count + 1) ** 2) + 0.25 * batch.spec.counts
    spread = (share * jnp.abs(y - mean[..., None])).sum(-1) + floor
    if kind == "series":
        loc, deviation = (m.reshape(-1, *(1,) * (size.ndim - 1)) for m in batch.moments.T)
        usable = deviation > 1e-6 * jnp.abs(loc)
        return Scale(jnp.where(usable, loc, mean), jnp.where(usable, deviation, spread), size + 1)
    return Scale(mean, spread, size + 1)


def scale_hints(scale: Scale, level: Float[Array, "*shape"]) -> Float[Array, "*shape 3"]:
    """Three inputs that scaling would hide: the size, the location and the long-run level."""
    size = jnp.minimum(jnp.log(scale.size), 12) / 4
    return jnp.stack(
        [size, jnp.arcsinh(scale.loc / scale.spread) / 3, scale.as_input(level) / 3], -1
    )
