"""The control for Forchestra: one predictor that also reads the conductor's encoder.

It sees all that a Forchestra sees, with no mixture and no pretraining.
"""

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

import tcnjax as tj
from tcnjax.layers.batch import Batch
from tcnjax.layers.scaling import Scale
from tcnjax.layers.ts2vec import Encoder, standardised
from tcnjax.models.baselines.plain import Plain
from tcnjax.models.direct import cropped
from tcnjax.models.naming import settings_of


class _Described(Plain, kw_only=True):  # type: ignore[call-arg]
    """The encoder sees the whole context, and the predictor its last ``own_context`` steps."""

    own_context: int = 84
    width: int = 64

    @nn.nowrap
    def scale(self, batch: Batch) -> Scale:
        return super().scale(cropped(batch, self.own_context))

    @nn.compact
    def __call__(self, batch: Batch, scale: Scale) -> Float[Array, "batch horizon size"]:
        window = standardised(batch, batch.spec.context, False, bool(self.availability))
        vector = jnp.asarray(Encoder(self.width, 5, 32)(*window, last=True))[:, 0]
        batch = cropped(batch, self.own_context)
        summary = self.summarise(self.history(batch, scale), vector, batch)
        return self.decode(summary, None, vector, batch)


class DescribedMLP(_Described, tj.MLP):
    """The description joins the inputs of its first layer."""


class DescribedLSTM(_Described, tj.LSTM):
    """The description joins the inputs of each step."""


def described(orchestra: tj.Forchestra) -> Plain:
    """The control with the predictor and the encoder of ``orchestra``."""
    base = orchestra.base
    own = {name: getattr(base, name) for name in settings_of(base)}
    own |= {"context": orchestra.conductor_context, "own_context": base.context}
    kind = DescribedLSTM if isinstance(base, tj.LSTM) else DescribedMLP
    return kind(**own, width=orchestra.conductor_width)
