"""A Forchestra that describes a series as its paper's Figure 2 does."""

from jaxtyping import Array, Float

import tcnjax as tj
from tcnjax.layers.batch import Batch


class MappedForchestra(tj.Forchestra):
    """It trains and forecasts as Forchestra does. Its ``representations`` are max-pooled."""

    def representations(self, batch: Batch) -> Float[Array, "batch representation"]:
        return self.published.conductor(*self._window(batch)).max(1)
