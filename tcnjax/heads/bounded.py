"""Heads for shares and for yes-or-no outcomes. Neither uses the window's scale."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc

from tcnjax.heads.base import Cells, Distribution, Head, Knots, Raw, positive, row
from tcnjax.layers.scaling import Scale
from tcnjax.uncertainty.gradients import as_quantile
from tcnjax.uncertainty.levels import LEVELS

_EDGE = 1e-4
_NUDGE = 0.01  # of a parameter


@dataclass(frozen=True)
class Beta(Head):
    """A beta distribution for shares, by its mean and precision.

    Values of 0 and 1 are moved just inside, and a fit refuses values beyond them.

    Example:
        >>> tj.DeepAR(head=tj.Beta()).output.size  # network outputs for a step
        2
    """

    domain = "values from 0 to 1"
    ceiling = 1.0

    size = 2

    def rejects(self, y: np.ndarray) -> np.ndarray:
        return (y < 0) | (y > 1)

    def parameters(self, raw: Raw, scale: Scale) -> Raw:
        mean = _EDGE + (1 - 2 * _EDGE) * jax.nn.sigmoid(raw[..., 0])
        return jnp.stack([mean, 0.1 + jnp.minimum(4 * positive(raw[..., 1]) ** 2, 1e4)], -1)

    def distribution(self, theta: Raw, scale: Scale) -> Distribution:
        from tcnjax.heads import distributions

        return distributions.Beta(
            theta[..., 0] * theta[..., 1], (1 - theta[..., 0]) * theta[..., 1]
        )

    def loss(self, theta: Raw, scale: Scale, y: Cells, unit: Cells) -> Cells:
        return super().loss(theta, scale, jnp.clip(y, _EDGE, 1 - _EDGE), unit)

    def knots(self, theta: Raw, scale: Scale) -> Knots:
        beta, levels = self.distribution(theta[..., None, :], scale), row(LEVELS, theta)
        a, b = jax.lax.stop_gradient((beta.alpha, beta.beta))

        def halve(step: jax.Array, logit: Knots) -> Knots:
            low = betainc(a, b, jax.nn.sigmoid(logit)) < levels
            return logit + jnp.where(low, 8.0, -8.0) * 0.5 ** step.astype(jnp.float32)

        def cdf(x: Knots) -> Knots:
            """JAX has no derivative of it by its parameters, so those are central differences."""
            by_a, by_b = (
                betainc(a * (1 + i), b * (1 + j), x) - betainc(a * (1 - i), b * (1 - j), x)
                for i, j in ((_NUDGE, 0), (0, _NUDGE))
            )
            by_a, by_b = jax.lax.stop_gradient((by_a / a, by_b / b))
            return betainc(a, b, x) + (by_a * beta.alpha + by_b * beta.beta) / (2 * _NUDGE)

        return as_quantile(jax.nn.sigmoid(jax.lax.fori_loop(0, 16, halve, 0 * (levels + a))), cdf)


@dataclass(frozen=True)
class Bernoulli(Head):
    """The probability of a 1, for a target of zeros and ones.

    Example:
        >>> tj.DeepAR(head=tj.Bernoulli()).output.size  # network outputs for a step
        1
    """

    domain = "the values 0 and 1"
    ceiling = 1.0

    size = 1

    whole = True

    def rejects(self, y: np.ndarray) -> np.ndarray:
        return (y != 0) & (y != 1) & ~np.isnan(y)

    def parameters(self, raw: Raw, scale: Scale) -> Raw:
        return raw

    def distribution(self, theta: Raw, scale: Scale) -> Distribution:
        from tcnjax.heads import distributions

        return distributions.Bernoulli(logits=theta[..., 0], dtype=jnp.float32)

    def knots(self, theta: Raw, scale: Scale) -> Knots:
        zero, levels = jnp.clip(jax.nn.sigmoid(-theta), 1e-6, 1 - 1e-6), row(LEVELS, theta)
        return jnp.where(levels <= zero, levels / zero - 0.5, 0.5 + (levels - zero) / (1 - zero))
