"""Where the code of DeepTCN's authors differs from their paper, one setting for each."""

from dataclasses import dataclass

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

import tcnjax as tj
from tcnjax.heads.base import Raw
from tcnjax.layers.batch import Batch
from tcnjax.layers.conv import Sequence
from tcnjax.layers.inputs import over_time
from tcnjax.layers.noise import Dropout
from tcnjax.layers.norm import BatchNorm
from tcnjax.layers.scaling import Scale


@dataclass(frozen=True)
class RectifiedGaussian(tj.Gaussian):
    """A Gaussian with a ReLU on its mean."""

    def parameters(self, raw: Raw, scale: Scale) -> Raw:
        return super().parameters(raw, scale).at[..., 0].max(0)


class CodedDeepTCN(tj.DeepTCN):
    """``swish`` follows the last hidden layer; ``joined`` concatenates where Figure 1c adds."""

    swish: bool = False
    joined: bool = False

    @nn.nowrap
    def _decode(self, state: Float[Array, "batch n"], ahead: Sequence, batch: Batch) -> Sequence:
        def normed(x: Sequence, width: int) -> Sequence:
            return BatchNorm()(nn.Dense(width)(x), batch)

        y = normed(
            nn.relu(normed(ahead, self.hidden)), self.hidden if self.joined else state.shape[1]
        )
        past = over_time(state, y.shape[1])
        y = normed(
            nn.relu(jnp.concatenate([past, y], -1) if self.joined else past + y), self.hidden
        )
        y = Dropout(self.dropout)(nn.swish(y) if self.swish else nn.relu(y), batch)
        return nn.Dense(self.output.size, kernel_init=nn.initializers.normal(0.02))(y)
