"""Mixtures: of components within one head, and of any distributions given by their knots."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from tcnjax.errors import InputError, check_whole
from tcnjax.nn.heads.base import Cells, Distribution, Head, Knots, Raw, row
from tcnjax.nn.heads.continuous import Gaussian
from tcnjax.nn.heads.quantiles import Pinball
from tcnjax.nn.layers.scaling import Scale
from tcnjax.nn.levels import LEVELS, scores_of

_HALVINGS = 18


@dataclass(frozen=True)
class Mixture(Head):
    """A weighted mixture of several distributions of one family.

    Args:
        component: A parametric head. Default: ``Gaussian()``.
        components: How many, from 2 to 100. Default: 2.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.DeepAR(head=tj.Mixture(tj.Gaussian(), 3)).output.size  # network outputs for a step
        9
    """

    component: Head = field(default_factory=Gaussian)
    components: int = 2

    def __post_init__(self) -> None:
        if not isinstance(self.component, Head) or isinstance(self.component, Pinball | Mixture):
            raise InputError("A mixture's component must be a parametric head, such as Gaussian().")
        check_whole("components", self.components, 2, 100)

    @property
    def size(self) -> int:
        return self.components * (self.component.size + 1)

    @property
    def location(self) -> int:
        return self.components

    @property
    def whole(self) -> bool:
        return self.component.whole

    @property
    def domain(self) -> str:  # type: ignore[override]
        return self.component.domain

    @property
    def ceiling(self) -> float:  # type: ignore[override]
        return self.component.ceiling

    def rejects(self, y: np.ndarray) -> np.ndarray:
        return self.component.rejects(y)

    def parameters(self, raw: Raw, scale: Scale) -> Raw:
        logits, parts = self._split(raw)
        apart = np.outer(np.linspace(-0.5, 0.5, self.components), np.arange(parts.shape[-1]) == 0)
        parts += jnp.broadcast_to(jnp.asarray(apart, raw.dtype), parts.shape)  # or they start alike
        theta = self.component.parameters(parts, scale.expand())
        return jnp.concatenate([logits, theta.reshape(*raw.shape[:-1], -1)], -1)

    def distribution(self, theta: Raw, scale: Scale) -> Distribution:
        from tcnjax.nn import distributions

        logits, parts = self._split(theta)
        components = self.component.distribution(parts, scale.expand())
        return distributions.MixtureSameFamily(distributions.Categorical(logits), components)

    def loss(self, theta: Raw, scale: Scale, y: Cells, unit: Cells) -> Cells:
        logits, parts = self._split(theta)
        each = self.component.loss(parts, scale.expand(), y[..., None], unit[..., None])
        return -jax.nn.logsumexp(jax.nn.log_softmax(logits) - each, -1)

    def knots(self, theta: Raw, scale: Scale) -> Knots:
        logits, parts = self._split(theta)
        knots = self.component.knots(parts, scale.expand())
        return mix_knots(jnp.moveaxis(knots, -2, 0), jnp.moveaxis(jax.nn.softmax(logits), -1, 0))

    def _split(self, raw: Raw) -> tuple[Array, Array]:
        parts = raw[..., self.components :].reshape(*raw.shape[:-1], self.components, -1)
        return raw[..., : self.components], parts


def mix_knots(
    knots: Float[Array, "parts *cells knots"], weights: Float[Array, "parts *#cells"]
) -> Knots:
    """The quantiles of a mixture, by bisection: each lies between those of its parts."""
    levels = row(LEVELS, knots[0])

    def halve(_: Array, bounds: tuple[Knots, Knots]) -> tuple[Knots, Knots]:
        low, high = bounds
        middle = (low + high) / 2
        each = ndtr(scores_of(knots, jnp.broadcast_to(middle, knots.shape)))
        short = (weights[..., None] * each).sum(0) < levels
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    low, high = jax.lax.fori_loop(0, _HALVINGS, halve, (knots.min(0), knots.max(0)))
    return (low + high) / 2
