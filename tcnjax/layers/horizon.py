"""From one summary of the past to outputs for the whole horizon."""

import jax
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.layers.batch import Batch
from tcnjax.layers.inputs import Project

_WIDTH = 32


class HorizonOutput(nn.Module):
    """A dense layer to every step's outputs; ``known`` adds a small network shared by the steps."""

    size: int

    @nn.compact
    def __call__(
        self,
        summary: Float[Array, "batch features"],
        known: Float[Array, "batch reach known"] | None,
        batch: Batch,
    ) -> Float[Array, "batch horizon size"]:
        first, horizon = batch.spec.history, batch.spec.horizon
        small = nn.initializers.variance_scaling(0.1, "fan_in", "uniform")
        raw = nn.Dense(horizon * self.size, kernel_init=small)(summary).reshape(
            -1, horizon, self.size
        )
        if known is None:
            return raw
        hidden = jax.nn.relu(Project(_WIDTH)(known[:, first : first + horizon], summary))
        return raw + nn.Dense(self.size, kernel_init=small)(hidden)
