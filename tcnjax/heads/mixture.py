"""A head that is a mixture of several components."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from tcnjax.errors import InputError, check_whole
from tcnjax.heads.base import Cells, Distribution, Head, Knots, Raw
from tcnjax.heads.continuous import Gaussian
from tcnjax.heads.quantiles import Pinball
from tcnjax.layers.scaling import Scale
from tcnjax.uncertainty.gradients import moving_as
from tcnjax.uncertainty.mixing import mix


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
        from tcnjax.heads import distributions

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
        weights = jnp.moveaxis(jax.nn.softmax(logits), -1, 0)
        return mix(jnp.moveaxis(knots, -2, 0), weights, as_mixture=True)

    def draw(self, theta: Raw, scale: Scale, key: PRNGKeyArray) -> Cells:
        """The choice of a component has no gradient, so the weights move a draw as the mean."""
        value, (logits, parts) = super().draw(theta, scale, key), self._split(theta)
        if self.whole:
            return value
        means = jax.lax.stop_gradient(self.component.distribution(parts, scale.expand()).mean())
        return moving_as(value, value + (jax.nn.softmax(logits) * means).sum(-1))

    def _split(self, raw: Raw) -> tuple[Array, Array]:
        parts = raw[..., self.components :].reshape(*raw.shape[:-1], self.components, -1)
        return raw[..., : self.components], parts
