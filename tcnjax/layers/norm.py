"""Batch normalisation over the whole batch, however it is spread over devices."""

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.batch import Batch

_MOMENTUM, _EPSILON = 0.9, 1e-5


class BatchNorm(nn.Module):
    """Padding rows are left out of the statistics."""

    @nn.compact
    def __call__(
        self, x: Float[Array, "batch steps channels"], batch: Batch
    ) -> Float[Array, "batch steps channels"]:
        shape = x.shape[-1:]
        gain = self.param("gain", nn.initializers.ones, shape)
        bias = self.param("bias", nn.initializers.zeros, shape)
        means = self.variable("batch_stats", "mean", jnp.zeros, shape)
        variances = self.variable("batch_stats", "variance", jnp.ones, shape)
        mean, variance = means.value, variances.value
        if batch.training:
            real, wide = (batch.unit > 0).astype(jnp.float32), x.astype(jnp.float32)
            sums = (
                real.sum() * x.shape[1],
                *(jnp.einsum("b,btc->tc", real, v).sum(0) for v in (wide, wide * wide)),
            )
            count, total, squares = jax.lax.psum(sums, batch.data_axis) if batch.data_axis else sums
            mean = total / count
            variance = jnp.maximum(squares / count - mean * mean, 0)
            if not self.is_initializing():
                means.value = _MOMENTUM * means.value + (1 - _MOMENTUM) * mean
                variances.value = _MOMENTUM * variances.value + (1 - _MOMENTUM) * variance
        factor = gain * jax.lax.rsqrt(variance + _EPSILON)
        return x * batch.cast(factor)[None, None] + batch.cast(bias - mean * factor)[None, None]
