"""WaveNet (van den Oord et al., 2016)."""

from typing import ClassVar

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array

from tcnjax.batch import Batch
from tcnjax.layers.conv import Cache, Conv, Sequence
from tcnjax.layers.stack import SkipBlock, prime_stack, run_stack, step_stack
from tcnjax.models.base import Size
from tcnjax.models.convolutional import Convolutional, Step


class GatedBlock(SkipBlock):
    """tanh times sigmoid, then a dense layer to a residual half and a skip half."""

    @nn.compact
    def finish(self, y: Array, batch: Batch | None, keep: int | None) -> tuple[Array, Array]:
        signal, gate = jnp.split(y, 2, -1)
        residual, skip = jnp.split(
            nn.Dense(y.shape[-1])(jnp.tanh(signal) * nn.sigmoid(gate)), 2, -1
        )
        return residual, skip[:, -(keep or 0) :]


class Gates(nn.Module):
    """A dense layer and the gated blocks, whose skip outputs are summed."""

    hidden: int
    layers: int
    kernel: int

    def setup(self) -> None:
        self.first = nn.Dense(self.hidden)
        convs = (
            Conv(self.hidden, 2 * self.hidden, self.kernel, 2**n, parent=None)
            for n in range(self.layers)
        )
        self.blocks = [GatedBlock(conv) for conv in convs]

    def __call__(self, x: Sequence, batch: Batch, keep: int) -> Sequence:
        return run_stack(self.blocks, self.first(x), batch, keep)

    def prime(self, x: Sequence, horizon: int, paths: int) -> list[Cache]:
        return prime_stack(self.blocks, self.first(x), horizon, paths)

    def step(self, caches: list[Cache], x: Step, t: Array) -> tuple[list[Cache], Step]:
        return step_stack(self.blocks, caches, self.first(x), t)


class WaveNet(Convolutional):
    """Gated blocks with dilations 1, 2, 4, ...; the sizes are those of BiTCN's paper."""

    hidden: Size = 20
    layers: Size = 5
    kernel: Size = 9

    traced_dropout: ClassVar[bool] = False

    @nn.nowrap
    def network(self, inputs: int) -> nn.Module:
        return Gates(self.hidden, self.layers, self.kernel)
