"""A plain stack of blocks, for the study of compile time."""

from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax import core, layers


class Stacked(core.Direct):
    """TCNForecaster's cells, either unrolled or in one scan. All have a dilation of 1, so that the
    depth alone changes."""

    depth: int = 4
    scan: bool = False

    uses = ()

    @nn.compact
    def __call__(self, batch: core.Batch, scale: core.Scale) -> Float[Array, "batch horizon size"]:
        x = nn.Dense(16)(self.history(batch, scale))
        x = layers.Stack(layers.Cell, (1,) * self.depth, scan=self.scan)(x, batch, keep=1)[:, 0]
        return nn.DenseGeneral((batch.spec.horizon, self.output.size))(x)
