"""The decoder of MQ-RNN and MQ-CNN (Wen, Torkkola, Narayanaswamy and Madeka, 2017)."""

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.layers.batch import Batch
from tcnjax.layers.conv import Sequence
from tcnjax.layers.inputs import over_time
from tcnjax.models.baselines.plain import Plain, Vector
from tcnjax.models.settings import Size, Summary, Width

_WIDEST = 1024


class MultiHorizon(Plain, kw_only=True):  # type: ignore[call-arg]
    """A global MLP gives a context for each step and one for all; a local MLP reads them.

    Attributes:
        hidden: The size of the encoder's state, and of each context.
        lookahead: How far beyond the horizon the global MLP sees the calendar.
    """

    hidden: Size = 30
    lookahead: Width = 0

    def spec_fields(self, data: Summary) -> dict[str, int]:
        return {"lookahead": self.lookahead or 0}

    @nn.nowrap
    def decode(
        self, summary: Vector, known: Sequence | None, constants: Vector, batch: Batch
    ) -> Float[Array, "batch horizon size"]:
        size, horizon = len(summary), batch.spec.horizon
        first = batch.spec.context
        ahead = over_time(summary[:, :0], horizon) if known is None else known[:, first:]
        ahead = ahead[:, : horizon + (self.lookahead or 0)]
        width = self.hidden * (horizon + 1)
        joined = jnp.concatenate([summary, ahead.reshape(size, -1)], -1)
        contexts = _mlp(joined, min(width, _WIDEST), width).reshape(size, horizon + 1, self.hidden)
        shared = over_time(contexts[:, 0], horizon)
        local = jnp.concatenate([contexts[:, 1:], shared, ahead[:, :horizon]], -1)
        return _mlp(local, local.shape[-1], self.output.size)


def _mlp(
    x: Float[Array, "*cells inputs"], width: int, outputs: int
) -> Float[Array, "*cells outputs"]:
    for _ in range(2):
        x = nn.relu(nn.Dense(width)(x))
    return nn.Dense(outputs)(x)
