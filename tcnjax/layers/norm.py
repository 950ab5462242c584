"""Batch normalisation over the whole batch, however it is spread over devices."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.layers.batch import Batch, Mode, is_training, widened

_MOMENTUM = 0.9
EPSILON = 1e-5


class BatchNorm(nn.Module):
    """Padding rows are left out of the statistics."""

    @nn.compact
    def state(self, channels: int) -> tuple[Any, ...]:
        """The gain, the bias, and the variables of the running mean and variance."""
        return (
            self.param("gain", nn.initializers.ones, (channels,)),
            self.param("bias", nn.initializers.zeros, (channels,)),
            self.variable("batch_stats", "mean", jnp.zeros, (channels,)),
            self.variable("batch_stats", "variance", jnp.ones, (channels,)),
        )

    def __call__(
        self, x: Float[Array, "batch steps channels"], mode: Mode
    ) -> Float[Array, "batch steps channels"]:
        gain, bias, *running = self.state(x.shape[-1])
        mean, variance = (each.value for each in running)
        if is_training(mode):
            wide, real, axis = widened(x), jnp.ones(len(x), bool), None
            if isinstance(mode, Batch):
                real, axis = mode.unit > 0, mode.data_axis
            real = real.astype(wide.dtype)
            powers = (jnp.einsum("b,btc->tc", real, v).sum(0) for v in (wide, wide * wide))
            sums = (real.sum() * x.shape[1], *powers)
            count, total, squares = jax.lax.psum(sums, axis) if axis else sums
            mean = total / count
            variance = jnp.maximum(squares / count - mean * mean, 0)
            self.remember(mean, variance)
        factor = gain * jax.lax.rsqrt(variance + EPSILON)
        factor, shift = (v.astype(x.dtype)[None, None] for v in (factor, bias - mean * factor))
        return x * factor + shift

    def remember(
        self, mean: Float[Array, " channels"], variance: Float[Array, " channels"]
    ) -> None:
        """Move the running statistics toward a batch's."""
        if not self.is_initializing():
            for running, now in zip(self.state(len(mean))[2:], (mean, variance), strict=True):
                running.value = _MOMENTUM * running.value + (1 - _MOMENTUM) * now
