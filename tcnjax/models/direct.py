"""Models that give the whole horizon at once."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float, Int

from tcnjax.layers.batch import Batch, widened
from tcnjax.layers.scaling import Scale
from tcnjax.models.base import Model, masked_total, units

_SLICES = 16  # up to this many, slices run faster than a gather and compile as fast


class Direct(Model):
    """The base of models that give the whole horizon at once. It takes the settings of ``Model``.

    A subclass defines ``__call__(batch, scale)``, which returns the head's inputs as
    ``[batch, horizon, head.size]``. Its batch holds no value of the horizon.

    Example:
        >>> import flax.linen as nn
        >>> class Linear(core.Direct):
        ...     @nn.compact
        ...     def __call__(self, batch, scale):
        ...         x = self.history(batch, scale).reshape(len(batch.y), -1)
        ...         return nn.DenseGeneral((batch.spec.horizon, self.output.size))(x)
        >>> line = Linear(head=tj.Gaussian())
        >>> core.forecast(line, core.init(line, batch, key), batch).shape
        (8, 7, 27)
    """

    def outputs(self, batch: Batch) -> tuple[Float[Array, "batch origins horizon size"], Scale]:
        """The head's parameters, and the scale of each origin as ``[batch, origins, 1]``."""
        batch = cropped(batch, self.context).without_targets()
        scale = self.scale(batch)
        raw = widened(self(batch, scale))[:, None]
        scale = scale.expand().expand()
        return self.output.parameters(raw, scale), scale

    def loss(self, batch: Batch) -> tuple[Array, Array]:
        theta, scale = self.outputs(batch)
        y, scored = (ahead(values, batch) for values in (batch.y, batch.scored))
        return masked_total(self.output.loss(theta, scale, y, units(batch, 3)), scored)

    def forecast(self, batch: Batch) -> Float[Array, "batch horizon knots"]:
        theta, scale = self.outputs(batch)
        return self.output.knots(theta[:, -1], Scale(*(part[:, -1] for part in scale)))

    @nn.nowrap
    def history(self, batch: Batch, scale: Scale) -> Float[Array, "batch context channels"]:
        """Scale the context for a network.

        Args:
            batch: The windows, as ``__call__`` gets them.
            scale: Their scale.

        Returns:
            ``[batch, context, channels]``: the scaled values and, with ``hints``, a flag for
            those that were observed.
        """
        values = scale.expand().as_input(batch.y, batch.observed, compress=not self.faithful)
        return batch.cast(jnp.stack([values, batch.observed][: 1 + self.hints], -1))


def ahead(values: Float[Array, "batch steps *rest"], batch: Batch, shift: int = 0) -> Array:
    """Cut out each origin's horizon, moved by ``shift``: ``[batch, origins, horizon, ...]``."""
    spec = batch.spec
    ends = spec.context + spec.horizon + shift + spec.stride * np.arange(spec.origins)
    return behind(values, ends, spec.horizon)


def behind(
    values: Float[Array, "batch steps *rest"], ends: Int[np.ndarray, " ends"], size: int
) -> Array:
    """The ``size`` steps before each of ``ends``, as ``[batch, ends, size, ...]``."""
    if len(ends) <= _SLICES:
        return jnp.stack([values[:, end - size : end] for end in ends], 1)
    return values[:, ends[:, None] + np.arange(-size, 0)]


def cropped(batch: Batch, context: int | None) -> Batch:
    """``batch`` with no more than ``context`` steps before its first origin."""
    excess = batch.spec.context - (context or batch.spec.context)
    if excess <= 0:
        return batch
    timed = ("y", "observed", "scored", "level", "past", "past_codes", "known", "known_codes")
    cut = {name: getattr(batch, name)[:, excess:] for name in timed}
    return batch.but(**cut, spec=replace(batch.spec, context=batch.spec.context - excess))
