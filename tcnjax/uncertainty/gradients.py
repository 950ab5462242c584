"""Gradients for what has none of its own: a count, and a quantile that was found by search."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Values = Float[Array, "*cells"]
_LEAST_DENSITY = 1e-18


@jax.custom_jvp
def moving_as(value: Values, smooth: Values) -> Values:
    """``value``, with the gradient of ``smooth``. Without a gradient, ``smooth`` costs nothing."""
    return value


@moving_as.defjvp
def _moved(given: tuple[Values, Values], changes: tuple[Values, Values]) -> tuple[Values, Values]:
    value = moving_as(*given)
    return value, jnp.broadcast_to(changes[1], value.shape).astype(value.dtype)


def as_quantile(value: Values, cdf: Callable[[Values], Values]) -> Values:
    """``value``, which moves with the distribution so that its ``cdf`` stays the same."""
    value = jax.lax.stop_gradient(value)
    level, density = jax.jvp(cdf, (value,), (jnp.ones_like(value),))
    density = jax.lax.stop_gradient(jnp.where(density > _LEAST_DENSITY, density, jnp.inf))
    return moving_as(value, -level / density)
