"""The contract of an output head."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import distrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from tcnjax.layers.scaling import Scale

Raw = Float[Array, "*cells size"]
Cells = Float[Array, "*#cells"]
Knots = Float[Array, "*cells knots"]


@dataclass(frozen=True)
class Head(ABC):
    """Turns ``size`` network outputs for each step into a distribution, and scores it.

    ``parameters`` makes the outputs valid; an average of valid parameters is valid too, which is
    how Forchestra mixes its predictors. The other methods take those parameters.
    """

    registry: ClassVar[dict[str, type["Head"]]] = {}
    domain: ClassVar[str] = ""  # the values that ``rejects`` lets through, in words
    ceiling: ClassVar[float] = np.inf

    def __init_subclass__(cls) -> None:
        Head.registry[cls.__name__] = cls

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
    def distribution(self, theta: Raw, scale: Scale) -> distrax.Distribution:
        """The distribution, in the data's units."""

    @abstractmethod
    def knots(self, theta: Raw, scale: Scale) -> Knots:
        """The quantiles at ``tcnjax.levels.LEVELS``."""

    def loss(self, theta: Raw, scale: Scale, y: Cells, unit: Cells) -> Cells:
        """The loss of each cell. ``unit`` is the size of the series, for losses that have one."""
        return -self.distribution(theta, scale).log_prob(y)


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


def positive(raw: Array, floor: float = 1e-4) -> Array:
    """Softplus, kept off zero."""
    return jax.nn.softplus(raw) + floor


def row(constants: Any, like: Array) -> Array:
    """A vector of constants along the last axis of ``like``."""
    return jnp.asarray(constants, jnp.float32).reshape((1,) * (like.ndim - 1) + (-1,))
