"""The contract of an output head."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from tcnjax.config.registry import Registry
from tcnjax.layers.batch import widened
from tcnjax.layers.scaling import Scale
from tcnjax.uncertainty.gradients import moving_as

if TYPE_CHECKING:
    from distrax import Distribution
else:
    Distribution = Any

Raw = Float[Array, "*cells size"]
Cells = Float[Array, "*#cells"]
Knots = Float[Array, "*cells knots"]
HEADS = Registry("head")


@dataclass(frozen=True)
class Head(ABC):
    """The base of heads, which turn a network's outputs for a step into a distribution.

    ``parameters`` makes the outputs valid, and the other methods take its result, ``theta``. An
    average of valid parameters must be valid too: that is how Forchestra mixes its predictors.

    Example:
        >>> head, scale = tj.Gaussian(), core.Scale(*jnp.float32([[10], [2], [11]]))
        >>> theta = head.parameters(jnp.zeros((1, head.size)), scale)
        >>> head.distribution(theta, scale).mean().tolist(), head.knots(theta, scale).shape
        ([10.0], (1, 27))
        >>> head.loss(theta, scale, jnp.float32([10]), jnp.float32([1])).shape
        (1,)
    """

    domain: ClassVar[str] = ""  # the values that ``rejects`` lets through, in words
    ceiling: ClassVar[float] = np.inf

    def __init_subclass__(cls) -> None:
        HEADS.add(cls)

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of network outputs for each step."""

    @property
    def location(self) -> int:
        """The output that moves the whole distribution."""
        return 0

    @property
    def whole(self) -> bool:
        """Whether forecasts are whole numbers."""
        return False

    def configure(self, counts: bool) -> Self:
        """Settle what was left to the data."""
        return self

    def as_published(self) -> Self:
        """Settle what was left open as the papers have it, for a ``faithful`` model."""
        return self

    def restrict(self, knots: Any) -> Any:
        """Another model's quantiles at ``LEVELS``, cut down to what this head would give."""
        return knots

    def rejects(self, y: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
        """The values that this head cannot give."""
        return np.zeros(len(y), bool)

    @abstractmethod
    def parameters(self, raw: Raw, scale: Scale) -> Raw:
        """Return valid parameters from a network's ``raw`` outputs; both are ``[..., size]``."""

    @abstractmethod
    def distribution(self, theta: Raw, scale: Scale) -> Distribution:
        """Return the distrax distribution of ``theta``, in the data's units by way of ``scale``."""

    @abstractmethod
    def knots(self, theta: Raw, scale: Scale) -> Knots:
        """Return the quantiles of ``theta`` at ``core.LEVELS``, in the data's units."""

    def loss(self, theta: Raw, scale: Scale, y: Cells, unit: Cells) -> Cells:
        """Return the loss of each value in ``y``; by default its negative log-likelihood.

        ``unit`` is the size of the series, for a loss that is measured in the data's units.
        """
        return -self.distribution(theta, scale).log_prob(y)

    def draw(self, theta: Raw, scale: Scale, key: PRNGKeyArray) -> Cells:
        """Return a sample. A count has no gradient of its own, so it gets that of its mean."""
        distribution = self.distribution(theta, scale)
        with jax.numpy_rank_promotion("allow"):  # distrax relies on it
            value = distribution.sample(seed=key).astype(theta.dtype)
        if not self.whole:
            return value
        try:
            return moving_as(value, distribution.mean())
        except NotImplementedError:  # as by distrax's Categorical
            return moving_as(value, self.knots(theta, scale).mean(-1))


def positive(raw: Array, floor: float = 1e-4) -> Array:
    """Softplus, kept off zero."""
    return jax.nn.softplus(raw) + floor


def row(constants: Any, like: Array) -> Array:
    """A vector of constants along the last axis of ``like``."""
    return jnp.asarray(constants, widened(like).dtype).reshape((1,) * (like.ndim - 1) + (-1,))
