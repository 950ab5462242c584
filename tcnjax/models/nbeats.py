"""N-BEATS in its generic form (Oreshkin, Carpov, Chapados and Bengio, 2020)."""

from typing import Any, ClassVar

from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.batch import Batch
from tcnjax.heads import Quantiles
from tcnjax.layers.scaling import Scale
from tcnjax.models.base import Size, Summary, steps_for
from tcnjax.models.direct import Direct
from tcnjax.options import Training


class NBEATS(Direct):
    """Each block takes its backcast from the values and adds to the forecast. No covariates."""

    hidden: Size = 128
    blocks: Size = 4
    layers: Size = 4

    uses: ClassVar[tuple[str, ...]] = ()

    @nn.nowrap
    def defaults(self, data: Summary) -> dict[str, Any]:
        return {**super().defaults(data), "head": Quantiles()}

    @nn.nowrap
    def training(self, data: Summary) -> Training:
        return Training(steps=steps_for(data, 128, 1200, 40), batch_size=128, learning_rate=2e-3)

    @nn.compact
    def __call__(self, batch: Batch, scale: Scale) -> Float[Array, "batch horizon size"]:
        rest, forecast = self.history(batch, scale)[..., 0], batch.cast(0.0)
        for block in range(self.blocks):
            x = rest
            for _ in range(self.layers):
                x = nn.relu(nn.Dense(self.hidden)(x))
            forecast += nn.Dense(batch.spec.horizon * self.output.size)(x)
            if block < self.blocks - 1:
                rest = (rest - nn.Dense(rest.shape[1])(x)) * batch.observed
        return forecast.reshape(len(rest), batch.spec.horizon, -1)
