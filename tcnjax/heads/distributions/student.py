"""Student's t distribution."""

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from tcnjax.heads.distributions.scalar import Scalar


class StudentT(Scalar):
    """Student's t, drawn by Bailey's (1994) polar transform."""

    uniforms = 2

    def __init__(self, df: Array, loc: Array, scale: Array) -> None:
        self.df, self.loc, self.scale = df, loc, scale

    def log_prob(self, value: Array) -> Array:
        df, z = self.df, (value - self.loc) / self.scale
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * jnp.log(df * jnp.pi)
        return constant - jnp.log(self.scale) - (df + 1) / 2 * jnp.log1p(z * z / df)

    def mean(self) -> Array:
        return self.loc

    def _from_uniform(self, u: Array) -> Array:
        radius = jnp.sqrt(self.df * jnp.expm1(-2 / self.df * jnp.log(u[0])))
        return self.loc + self.scale * radius * jnp.cos(2 * jnp.pi * u[1])
