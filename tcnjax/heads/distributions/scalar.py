"""What the distributions that distrax lacks have in common."""

from abc import abstractmethod
from typing import Any, ClassVar

import distrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray


class Scalar(distrax.Distribution):
    """A distribution over single numbers that draws from uniform noise, without rejection loops."""

    uniforms: ClassVar[int] = 1

    @property
    def event_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*map(jnp.shape, vars(self).values()))

    def _sample_n(self, key: PRNGKeyArray, n: int) -> Array:
        noise = jax.random.uniform(key, (self.uniforms, n, *self.batch_shape), minval=2.0**-24)
        return jax.vmap(self._from_uniform, in_axes=1)(noise)

    @abstractmethod
    def _from_uniform(self, u: Float[Array, "uniforms *cells"]) -> Any:
        """One draw for each cell."""


class ByQuantiles(Scalar):
    """A distribution that is given by its quantiles, so that its density follows from its cdf."""

    whole: bool

    def log_prob(self, value: Array) -> Array:
        if self.whole:
            return jnp.log(self.cdf(value) - self.cdf(value - 1))
        return jnp.log(jax.jvp(self.cdf, (value,), (jnp.ones_like(value),))[1])
