"""The generic TCN (Bai, Kolter and Koltun, 2018), as an autoregressive model."""

from flax import linen as nn
from jaxtyping import Array

from tcnjax.layers.batch import Batch
from tcnjax.layers.conv import Cache, CausalConv, Sequence
from tcnjax.layers.noise import Dropout
from tcnjax.models.baselines.convolutional import Convolutional, Step
from tcnjax.models.settings import Rate, Size


class Blocks(nn.Module):
    """Each is two weight-normed convolutions with ReLU and dropout, a shortcut and a ReLU."""

    hidden: int
    layers: int
    kernel: int
    dropout: float

    def setup(self) -> None:
        each = range(2 * self.layers)
        self.convs = [CausalConv(self.hidden, self.kernel, 2 ** (n // 2), True) for n in each]
        self.drops = [Dropout(self.dropout) for _ in each]
        self.shortcut = nn.Dense(self.hidden)

    def __call__(self, x: Sequence, batch: Batch, keep: int) -> Sequence:
        reaches, kept = [conv.reach for conv in self.convs], self.shortcut(x)
        for n, (conv, drop) in enumerate(zip(self.convs, self.drops, strict=True)):
            x = drop(nn.relu(conv(x, keep + sum(reaches[n + 1 :]))), batch)
            if n % 2:
                x = kept = nn.relu(x + kept[:, -x.shape[1] :])
        return x

    def prime(self, x: Sequence, horizon: int, paths: int) -> list[Cache]:
        caches, kept = [], self.shortcut(x)
        for n, conv in enumerate(self.convs):
            caches.append(conv.prime(x, horizon, paths))
            x = nn.relu(conv(x))
            if n % 2:
                x = kept = nn.relu(x + kept)
        return caches

    def step(self, caches: list[Cache], x: Step, t: Array) -> tuple[list[Cache], Step]:
        caches, kept = list(caches), self.shortcut(x)
        for n, conv in enumerate(self.convs):
            caches[n], x = conv.step(caches[n], x, t)
            x = nn.relu(x)
            if n % 2:
                x = kept = nn.relu(x + kept)
        return caches, x


class TCN(Convolutional):
    """An autoregressive stack of residual blocks with dilations 1, 2, 4, ...

    From Bai, Kolter and Koltun (2018), https://arxiv.org/abs/1803.01271. The sizes are those of
    BiTCN's paper. It also takes the settings of ``core.Autoregressive``.

    Args:
        hidden: Channels. Default: 20.
        layers: Residual blocks. Default: 5.
        kernel: Taps of each convolution. Default: 9.
        dropout: After each convolution. Default: 0.1.
        embedding: Width for the id and each static category, or 0 for none. Default: the fourth
            root of their number, and at least 3.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.Forecaster(tj.TCN(layers=3), horizon=7)
        Forecaster(TCN, horizon=7, not fitted)
    """

    hidden: Size = 20
    layers: Size = 5
    kernel: Size = 9
    dropout: Rate = 0.1

    @nn.nowrap
    def network(self, inputs: int) -> nn.Module:
        return Blocks(self.hidden, self.layers, self.kernel, self.dropout)
