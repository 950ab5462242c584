"""WaveNet (van den Oord et al., 2016)."""

from functools import partial

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array

from tcnjax.layers.batch import Batch
from tcnjax.layers.blocks import Finish, SkipBlock
from tcnjax.layers.conv import Cache, CausalConv, Sequence
from tcnjax.layers.stack import Stack, within
from tcnjax.models.baselines.convolutional import Convolutional, Step
from tcnjax.models.settings import Size


class GatedBlock(SkipBlock):
    """tanh times sigmoid, then a dense layer to a residual half and a skip half."""

    @nn.compact
    def parts(self, width: int) -> tuple[CausalConv, Finish]:
        conv, dense = (
            CausalConv(2 * width, self.kernel, self.dilation, name="conv"),
            nn.Dense(2 * width),
        )
        return conv, lambda y, _: dense(jnp.tanh(y[..., :width]) * nn.sigmoid(y[..., width:]))


class Gates(nn.Module):
    """A dense layer and the gated blocks, whose skip outputs are summed."""

    hidden: int
    layers: int
    kernel: int

    def setup(self) -> None:
        self.first = nn.Dense(self.hidden)
        block = partial(GatedBlock, kernel=self.kernel)
        self.stack = Stack(block, [2**n for n in range(self.layers)])
        within(self, self.stack)

    def __call__(self, x: Sequence, batch: Batch, keep: int) -> Sequence:
        return self.stack(self.first(x), batch, keep)

    def prime(self, x: Sequence, horizon: int, paths: int) -> list[Cache]:
        return self.stack.prime(self.first(x), horizon, paths)

    def step(self, caches: list[Cache], x: Step, t: Array) -> tuple[list[Cache], Step]:
        return self.stack.step(caches, self.first(x), t)


class WaveNet(Convolutional):
    """An autoregressive stack of gated convolutions, whose skip outputs are summed.

    From van den Oord et al. (2016). The sizes are those of BiTCN's paper. It also takes the
    settings of ``core.Autoregressive``.

    Args:
        hidden: Channels. Default: 20.
        layers: Gated blocks, with dilations 1, 2, 4, ... Default: 5.
        kernel: Taps of each convolution. Default: 9.
        embedding: Width for the id and each static category, or 0 for none. Default: the fourth
            root of their number, and at least 3.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.Forecaster(tj.WaveNet(layers=3), horizon=7)
        Forecaster(WaveNet, horizon=7, not fitted)
    """

    hidden: Size = 20
    layers: Size = 5
    kernel: Size = 9

    traced_dropout = False

    @nn.nowrap
    def network(self, inputs: int) -> nn.Module:
        return Gates(self.hidden, self.layers, self.kernel)
