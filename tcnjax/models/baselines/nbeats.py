"""N-BEATS in its generic form (Oreshkin, Carpov, Chapados and Bengio, 2020)."""

from typing import Any, ClassVar

from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.config import Training
from tcnjax.heads import Quantiles
from tcnjax.layers.batch import Batch
from tcnjax.layers.scaling import Scale
from tcnjax.models.direct import Direct
from tcnjax.models.settings import Size, Summary, steps_for


class NBEATS(Direct):
    """Blocks of dense layers that each explain a part of the context and add to the forecast.

    The generic N-BEATS of Oreshkin, Carpov, Chapados and Bengio (2020). It uses no covariates. It
    also takes the settings of ``core.Model``.

    Args:
        hidden: Width of each layer. Default: 128.
        blocks: The number of blocks. Default: 4.
        layers: Dense layers in a block. Default: 4.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.Forecaster(tj.NBEATS(blocks=8), horizon=7)
        Forecaster(NBEATS, horizon=7, not fitted)
    """

    hidden: Size = 128
    blocks: Size = 4
    layers: Size = 4

    uses: ClassVar[tuple[str, ...]] = ()

    def defaults(self, data: Summary) -> dict[str, Any]:
        return {**super().defaults(data), "head": Quantiles()}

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
