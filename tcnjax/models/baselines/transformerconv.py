"""The Transformer with convolutional self-attention (Li et al., 2019)."""

from typing import Any

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array

from tcnjax.config import Training
from tcnjax.errors import InputError
from tcnjax.layers.attention import ConvAttention
from tcnjax.layers.batch import Batch
from tcnjax.layers.conv import Sequence
from tcnjax.layers.noise import Dropout
from tcnjax.layers.scaling import Scale
from tcnjax.models.baselines.convolutional import Convolutional, Step
from tcnjax.models.settings import OpenSize, Rate, Size, Summary, steps_for


class Layers(nn.Module):
    """Pre-norm layers, as wide as the inputs."""

    width: int
    layers: int
    heads: int
    kernel: int
    dropout: float

    def setup(self) -> None:
        each = range(self.layers)
        self.norms = [nn.LayerNorm() for _ in each]
        self.attend = [ConvAttention(self.width, self.heads, self.kernel) for _ in each]
        self.feed = [
            nn.Sequential([nn.LayerNorm(), nn.Dense(4 * self.width), nn.relu, nn.Dense(self.width)])
            for _ in each
        ]
        self.drops = [Dropout(self.dropout) for _ in range(2 * self.layers)]

    def __call__(self, x: Sequence, batch: Batch, keep: int) -> Sequence:
        for n in range(self.layers):
            steps = keep if n == self.layers - 1 else x.shape[1]
            x = x[:, -steps:] + self.drops[2 * n](self.attend[n](self.norms[n](x), steps), batch)
            x += self.drops[2 * n + 1](self.feed[n](x), batch)
        return x

    def prime(self, x: Sequence, horizon: int, paths: int) -> list[Any]:
        caches = []
        for norm, attend, feed in zip(self.norms, self.attend, self.feed, strict=True):
            caches.append(attend.prime(norm(x), horizon, paths))
            x += attend(norm(x), x.shape[1])
            x += feed(x)
        return caches

    def step(self, caches: list[Any], x: Step, t: Array) -> tuple[list[Any], Step]:
        caches = list(caches)
        for n in range(self.layers):
            caches[n], y = self.attend[n].step(caches[n], self.norms[n](x), t)
            x = x + y + self.feed[n](x + y)
        return caches, x


class Positions(nn.Module):
    """A learned vector for each step, added to the last ``width`` channels."""

    steps: int

    @nn.compact
    def __call__(self, x: Sequence, width: int) -> Sequence:
        if x.shape[1] > self.steps:
            raise InputError(f"{self.steps} positions do not cover a window of {x.shape[1]} steps.")
        table = self.param("table", nn.initializers.normal(0.1), (self.steps, width))
        return x + jnp.pad(table[None, : x.shape[1]], ((0, 0), (0, 0), (x.shape[-1] - width, 0)))


class TransformerConv(Convolutional):
    """An autoregressive Transformer whose queries and keys come from a convolution.

    From Li et al. (2019). The sizes are those of BiTCN's paper. It also takes the settings of
    ``core.Autoregressive``.

    Args:
        layers: The number of layers. Default: 3.
        heads: Attention heads, each as wide as the input. Default: 8.
        kernel: Taps of the convolution. Default: 9.
        dropout: After attention and after the feed-forward part. Default: 0.1.
        positions: Rows in the table of learned positions. Default: the context and the horizon.
        embedding: Width for the id and each static category, or 0 for none. Default: the fourth
            root of their number, and at least 3.

    Raises:
        InputError: A setting is out of range.

    Example:
        >>> tj.Forecaster(tj.TransformerConv(layers=2), horizon=7)
        Forecaster(TransformerConv, horizon=7, not fitted)
    """

    layers: Size = 3
    heads: Size = 8
    kernel: Size = 9
    dropout: Rate = 0.1
    positions: OpenSize = None

    steps_at_once = 800

    def setup(self) -> None:
        super().setup()
        self.position = Positions(self.positions or 500)

    def defaults(self, data: Summary) -> dict[str, Any]:
        usual = super().defaults(data)
        return {**usual, "positions": (self.context or usual["context"]) + data.horizon}

    def training(self, data: Summary) -> Training:
        return Training(steps=steps_for(data, 32, 1000, 10), batch_size=32, learning_rate=2e-3)

    @property
    def rows(self) -> int:  # type: ignore[override]
        return max(super().rows // 4, 1)

    @nn.nowrap
    def network(self, inputs: int) -> nn.Module:
        return Layers(inputs, self.layers, self.heads, self.kernel, self.dropout)

    def given(self, batch: Batch, scale: Scale) -> Sequence:
        x = super().given(batch, scale)
        return self.position(x, x.shape[-1] - self.covariates(batch).known.shape[-1])
