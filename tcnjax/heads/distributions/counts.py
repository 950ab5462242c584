"""The Poisson and negative binomial distributions, accurate in float32."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtri
from jaxtyping import Array

from tcnjax.heads.distributions.scalar import Scalar

_SMALL_RATE = 8.0
_SMALL_TERMS = 26


class Poisson(Scalar):
    """Probabilities take Loader's (2000) saddle-point form, which holds up in float32."""

    def __init__(self, rate: Array) -> None:
        self.rate = rate

    def log_prob(self, value: Array) -> Array:
        x = jnp.maximum(value, 0.5)
        rest = _deviance(x, self.rate, self.rate - x) + _stirling_error(x)
        return jnp.where(value > 0, -rest - 0.5 * jnp.log(2 * jnp.pi * x), -self.rate)

    def mean(self) -> Array:
        return self.rate

    def stddev(self) -> Array:
        return jnp.sqrt(self.rate)

    def _from_uniform(self, u: Array) -> Array:
        """Inversion: term by term for small rates, and by Giles' (2016) expansion for large."""
        rate = jnp.minimum(self.rate, _SMALL_RATE)
        term = total = jnp.exp(-rate)
        small = jnp.zeros_like(u[0])
        for count in range(1, _SMALL_TERMS):
            small += total < u[0] * (1 - 1e-6)
            term = term * rate * (1 / count)
            total = total + term
        w, root = ndtri(u[0]), jnp.sqrt(jnp.maximum(self.rate, _SMALL_RATE))
        large = self.rate + root * w + (1 / 3 + w * w / 6) - (w / 36 + w**3 / 72) / root
        return jnp.where(self.rate < _SMALL_RATE, small, jnp.maximum(jnp.floor(large), 0))


class NegativeBinomial(Scalar):
    """A Poisson whose rate is gamma distributed, given by its mean and ``shape``."""

    uniforms = 8

    def __init__(self, mean: Array, shape: Array) -> None:
        self.loc, self.shape = mean, shape

    def log_prob(self, value: Array) -> Array:
        x, r, mean = jnp.maximum(value, 0.5), 1 / self.shape, self.loc
        n = x + r
        ratio, gap = n / (mean + r), (mean - x) * (r / (mean + r))
        stirling = _stirling_error(n) - _stirling_error(x) - _stirling_error(r)
        deviance = _deviance(x, mean * ratio, gap) + _deviance(r, r * ratio, -gap)
        some = stirling - deviance + 0.5 * (jnp.log(r / n) - jnp.log(2 * jnp.pi * x))
        return jnp.where(value > 0, some, -r * jnp.log1p(mean * self.shape))

    def mean(self) -> Array:
        return self.loc

    def stddev(self) -> Array:
        return jnp.sqrt(self.loc) * jnp.sqrt(1 + self.shape * self.loc)

    def _from_uniform(self, u: Array) -> Array:
        rate = gamma_from_uniform(1 / self.shape, u[1:]) * self.shape * self.loc
        return Poisson(rate)._from_uniform(u[:1])


def gamma_from_uniform(concentration: Array, u: Array) -> Array:
    """Marsaglia and Tsang's method, from seven uniforms: three proposals and a boost.

    All three proposals fail less than once in 8,000 draws, which then give about the mode.
    """
    small = concentration < 1
    d = concentration + small - 1 / 3
    draw = jnp.ones_like(u[0])
    for attempt in range(3):
        z = ndtri(u[2 * attempt])
        e = jnp.maximum(z / jnp.sqrt(9 * d), -0.999999)
        ratio = 0.5 * z * z + d * (3 * jnp.log1p(e) - e * (3 + e * (3 + e)))
        draw = jnp.where(jnp.log(u[2 * attempt + 1]) < ratio, (1 + e) ** 3, draw)
    return d * draw * jnp.where(small, jnp.exp(jnp.log(u[6]) / concentration), 1)


def _stirling_error(x: Array) -> Array:
    """log(x!) less Stirling's approximation of it."""
    low, high = jnp.minimum(x, 6), 1 / jnp.maximum(x, 6)
    exact = gammaln(low + 1) - (low + 0.5) * jnp.log(low) + low - 0.5 * np.log(2 * np.pi)
    return jnp.where(x < 6, exact, high / 12 - high**3 / 360)


def _deviance(x: Array, mean: Array, gap: Array) -> Array:
    """x log(x / mean) + mean - x, given ``gap`` = mean - x."""
    d = gap / x
    near = jnp.clip(d, -0.1, 0.1)
    series = near * near * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near * (1 / 5 - near / 6))))
    return x * jnp.where(jnp.abs(d) < 0.1, series, d - jnp.log(mean / x))
