"""Heads for counts. The mean is the window's size times a softplus, as in DeepAR."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from tcnjax.heads.base import Distribution, Head, Knots, Raw, positive, row
from tcnjax.layers.scaling import Scale
from tcnjax.uncertainty.levels import LEVELS

_BINS = 128


class Count(Head):
    """What the count heads share."""

    domain = "whole numbers of at least 0"

    whole = True

    def rejects(self, y: np.ndarray) -> np.ndarray:
        return (y < 0) | (y > np.floor(y))

    def parameters(self, raw: Raw, scale: Scale) -> Raw:
        return positive(raw, 1e-5)

    def knots(self, theta: Raw, scale: Scale) -> Knots:
        """Sum the mass over bins that are one count wide where that reaches the tail."""
        counts = self.distribution(theta[..., None, :], scale.expand())
        mean, deviation = counts.mean(), counts.stddev()
        first = jnp.floor(jnp.maximum(mean - 5 * deviation, 0))
        reach = mean - first + 5 * deviation + 4 * deviation * (deviation / mean) + 2
        index = row(np.arange(_BINS + 1), mean)
        edges = index + jnp.floor(jnp.maximum(reach - _BINS, 0) * (index / _BINS) ** 3)
        widths = jnp.diff(edges)
        log_mass = counts.log_prob(first + edges[..., :-1] + (widths - 1) / 2) + jnp.log(widths)
        mass = jnp.exp(log_mass - log_mass.max(-1, keepdims=True))
        above = jnp.cumsum(mass, -1)
        wanted = (row(LEVELS, mean) * above[..., -1:])[..., None]
        below, mass = (above - mass)[..., None, :], jnp.maximum(mass, 1e-18)[..., None, :]
        filled = jnp.clip((wanted - below) / mass, 0, 1)
        return first - 0.5 + (filled * widths[..., None, :]).sum(-1)


@dataclass(frozen=True)
class Poisson(Count):
    """A Poisson distribution, for counts whose variance equals their mean.

    A fit refuses values that are not whole numbers of at least 0.

    Example:
        >>> tj.DeepAR(head=tj.Poisson()).output.size  # network outputs for a step
        1
    """

    size = 1

    def distribution(self, theta: Raw, scale: Scale) -> Distribution:
        from tcnjax.heads import distributions

        return distributions.Poisson(scale.size * theta[..., 0])


@dataclass(frozen=True)
class NegativeBinomial(Count):
    """A negative binomial distribution, for counts that vary more than a Poisson.

    The variance is ``mean + shape * mean**2``. As in DeepAR, the shape is divided by the root of
    the window's size. A fit refuses values that are not whole numbers of at least 0.

    Example:
        >>> tj.DeepAR(head=tj.NegativeBinomial()).output.size  # network outputs for a step
        2
    """

    size = 2

    def distribution(self, theta: Raw, scale: Scale) -> Distribution:
        from tcnjax.heads import distributions

        shape = theta[..., 1] / jnp.sqrt(scale.size)
        return distributions.NegativeBinomial(scale.size * theta[..., 0], jnp.maximum(shape, 1e-8))
