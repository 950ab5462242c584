"""The contract of an output head."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tcnjax.layers.scaling import Scale
from tcnjax.registry import Registry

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
    """Turns ``size`` network outputs for each step into a distribution, and scores it.

    ``parameters`` makes the outputs valid; an average of valid parameters is valid too, which is
    how Forchestra mixes its predictors. The other methods take those parameters.
    """

    domain: ClassVar[str] = ""  # the values that ``rejects`` lets through, in words
    ceiling: ClassVar[float] = np.inf

    def __init_subclass__(cls) -> None:
        HEADS.add(cls)

    @property
    @abstractmethod
    def size(self) -> int:
        """Network outputs for each step."""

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

    def rejects(self, y: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
        """The values that this head cannot give."""
        return np.zeros(len(y), bool)

    @abstractmethod
    def parameters(self, raw: Raw, scale: Scale) -> Raw:
        """Constrain the network's outputs."""

    @abstractmethod
    def distribution(self, theta: Raw, scale: Scale) -> Distribution:
        """The distrax distribution, in the data's units."""

    @abstractmethod
    def knots(self, theta: Raw, scale: Scale) -> Knots:
        """The quantiles at ``tcnjax.levels.LEVELS``."""

    def loss(self, theta: Raw, scale: Scale, y: Cells, unit: Cells) -> Cells:
        """The loss of each cell. ``unit`` is the size of the series, for losses that have one."""
        return -self.distribution(theta, scale).log_prob(y)


def positive(raw: Array, floor: float = 1e-4) -> Array:
    """Softplus, kept off zero."""
    return jax.nn.softplus(raw) + floor


def row(constants: Any, like: Array) -> Array:
    """A vector of constants along the last axis of ``like``."""
    return jnp.asarray(constants, jnp.float32).reshape((1,) * (like.ndim - 1) + (-1,))
