"""Batch normalisation over the whole batch, however it is spread over devices."""

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.layers.batch import Batch

_MOMENTUM = 0.9
EPSILON = 1e-5


class BatchNorm(nn.Module):
    """Padding rows are left out of the statistics."""

    channels: int

    def setup(self) -> None:
        shape = (self.channels,)
        self.gain = self.param("gain", nn.initializers.ones, shape)
        self.bias = self.param("bias", nn.initializers.zeros, shape)
        self.means = self.variable("batch_stats", "mean", jnp.zeros, shape)
        self.variances = self.variable("batch_stats", "variance", jnp.ones, shape)

    def __call__(
        self, x: Float[Array, "batch steps channels"], batch: Batch
    ) -> Float[Array, "batch steps channels"]:
        mean, variance = self.means.value, self.variances.value
        if batch.training:
            real, wide = (batch.unit > 0).astype(jnp.float32), x.astype(jnp.float32)
            powers = (jnp.einsum("b,btc->tc", real, v).sum(0) for v in (wide, wide * wide))
            sums = (real.sum() * x.shape[1], *powers)
            count, total, squares = jax.lax.psum(sums, batch.data_axis) if batch.data_axis else sums
            mean = total / count
            variance = jnp.maximum(squares / count - mean * mean, 0)
            self.remember(mean, variance)
        factor = self.gain * jax.lax.rsqrt(variance + EPSILON)
        return (
            x * batch.cast(factor)[None, None] + batch.cast(self.bias - mean * factor)[None, None]
        )

    def remember(
        self, mean: Float[Array, " channels"], variance: Float[Array, " channels"]
    ) -> None:
        """Move the running statistics toward a batch's."""
        if not self.is_initializing():
            self.means.value = _MOMENTUM * self.means.value + (1 - _MOMENTUM) * mean
            self.variances.value = _MOMENTUM * self.variances.value + (1 - _MOMENTUM) * variance
