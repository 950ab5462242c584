"""Direct models in their plainest form: summarise the context, then one layer to the horizon."""

from typing import Any

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.config import Training
from tcnjax.heads import Quantiles
from tcnjax.layers.batch import Batch
from tcnjax.layers.conv import Sequence
from tcnjax.layers.horizon import HorizonOutput
from tcnjax.layers.inputs import Covariates
from tcnjax.layers.scaling import Scale
from tcnjax.models.direct import Direct
from tcnjax.models.settings import Summary, Width, steps_for

Vector = Float[Array, "batch features"]


class Plain(Direct, kw_only=True):  # type: ignore[call-arg]
    """Subclasses define ``summarise``, and may replace ``decode``.

    Attributes:
        covariates: Use the id, the calendar and the covariates; if not, the values alone.
        embedding: Width for the id and each static category; 0 for none.
        availability: Also read a flag for the steps that do not count.
    """

    covariates: bool = True
    embedding: Width = None
    availability: bool | None = None

    def defaults(self, data: Summary) -> dict[str, Any]:
        return {**super().defaults(data), "head": Quantiles()}

    def training(self, data: Summary) -> Training:
        return Training(steps=steps_for(data, 128, 1200, 40), batch_size=128, learning_rate=3e-3)

    def __post_init__(self) -> None:
        vars(self).update({} if self.covariates else {"uses": ()})
        super().__post_init__()

    @nn.nowrap
    def history(self, batch: Batch, scale: Scale) -> Sequence:
        x = super().history(batch, scale)
        return (
            jnp.concatenate([x, batch.cast(~batch.scored[..., None])], -1)
            if self.availability
            else x
        )

    @nn.compact
    def __call__(self, batch: Batch, scale: Scale) -> Float[Array, "batch horizon size"]:
        x = self.history(batch, scale)
        if not self.covariates:
            return self.decode(self.summarise(x, x[:, 0, :0], batch), None, x[:, 0, :0], batch)
        features = Covariates(self.embedding)(batch)
        x = jnp.concatenate([x, features.past, features.known[:, : x.shape[1]]], -1)
        constants = self.constants(batch, scale, features)
        return self.decode(self.summarise(x, constants, batch), features.known, constants, batch)

    @nn.nowrap
    def summarise(self, x: Sequence, constants: Vector, batch: Batch) -> Vector:
        """One vector from the context, whose first channel is the scaled value."""
        raise NotImplementedError

    @nn.nowrap
    def decode(
        self, summary: Vector, known: Sequence | None, constants: Vector, batch: Batch
    ) -> Float[Array, "batch horizon size"]:
        """The head's inputs. ``known`` covers the context and the horizon."""
        return HorizonOutput(self.output.size)(summary, known, batch)
