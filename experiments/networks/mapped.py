"""A Forchestra that describes a series as its paper's Figure 2 does."""

import jax
from jaxtyping import Array, Float

import tcnjax as tj
from tcnjax.layers.batch import Batch
from tcnjax.layers.ts2vec import standardised


class MappedForchestra(tj.Forchestra):
    """It trains and forecasts as Forchestra does. Its ``representations`` are max-pooled."""

    def member_weights(self, batch: Batch) -> Float[Array, "batch members"]:
        return jax.nn.softmax(self.published.meta(super().representations(batch)))

    def representations(self, batch: Batch) -> Float[Array, "batch representation"]:
        window = standardised(batch, self.conductor_context, self.conductor.compress)
        return self.conductor(*window).max(1)
