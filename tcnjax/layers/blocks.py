"""The residual blocks of the papers. Each keeps its input's width, so a ``Stack`` can hold it."""

from collections.abc import Callable

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.layers.batch import Batch, Mode
from tcnjax.layers.conv import Cache, CausalConv, Conv, Dilation, ForwardConv, Sequence, gelu
from tcnjax.layers.fused import Steps, residual_blocks
from tcnjax.layers.noise import Dropout
from tcnjax.layers.norm import BatchNorm
from tcnjax.layers.stack import Step

Finish = Callable[[Array, Mode], Array]


class ResidualBlock(nn.Module):
    """DeepTCN's Figure 1b: two causal convolutions of kernel 2, each with batch norm.

    It is called as a ``Stack`` is. In training, let it change the collection ``batch_stats``.

    Args:
        dilation: Of both convolutions. Default: 1.

    Example:
        >>> block, x = layers.ResidualBlock(dilation=2), jnp.ones((8, 16, 4))
        >>> y, stats = block.apply(block.init(key, x), x, training=True, mutable="batch_stats")
        >>> y.shape
        (8, 16, 4)
    """

    dilation: int = 1

    @property
    def reach(self) -> int:
        return 2 * self.dilation

    @nn.compact
    def parts(self, width: int) -> list[tuple[CausalConv, BatchNorm]]:
        return [
            (CausalConv(width, 2, self.dilation, name=f"convs_{n}"), BatchNorm(name=f"norms_{n}"))
            for n in range(2)
        ]

    def __call__(
        self,
        x: Sequence,
        training: Mode = False,
        keep: int | None = None,
        dilation: Dilation = None,
    ) -> Sequence:
        (first, first_norm), (second, second_norm) = self.parts(x.shape[-1])
        y = nn.relu(
            first_norm(first(x, keep and keep + self.dilation, dilation=dilation), training)
        )
        y = second_norm(second(y, keep, dilation=dilation), training)
        return nn.relu(y + x[:, -y.shape[1] :])


def fused_training(blocks: list[ResidualBlock], x: Steps, batch: Batch) -> Steps:
    """The steps that need no padding, on the layout of ``tcnjax.layers.fused``."""
    width, real = x.shape[1], batch.cast(batch.unit > 0)
    convs, norms = zip(*(part for block in blocks for part in block.parts(width)), strict=True)
    kernels, biases = zip(*(conv.weights(width) for conv in convs), strict=True)
    gains, shifts = zip(*(norm.state(width)[:2] for norm in norms), strict=True)
    x, means, variances = residual_blocks(
        x * real[None, None],
        *map(jnp.stack, (kernels, gains, shifts)),
        real,
        tuple(block.dilation for block in blocks),
        batch.data_axis,
    )
    for bias, norm, mean, variance in zip(biases, norms, means, variances, strict=True):
        norm.remember(mean + bias, variance)
    return x


class ResnetV(nn.Module):
    """DeepTCN's Figure 1c: a state plus a function of each step's covariates.

    It is called with the state as ``[batch, width]``, the covariates as ``[batch, time, channels]``
    and ``training``, and gives ``[batch, time, width]``. It has batch norm.

    Args:
        hidden: Width of the layer between.

    Example:
        >>> block, given = layers.ResnetV(16), (jnp.ones((8, 5)), jnp.ones((8, 7, 3)))
        >>> block.apply(block.init(key, *given), *given).shape
        (8, 7, 5)
    """

    hidden: int

    @nn.compact
    def __call__(
        self, state: Float[Array, "batch n"], known: Sequence, training: Mode = False
    ) -> Sequence:
        y = nn.relu(BatchNorm()(nn.Dense(self.hidden)(known), training))
        return nn.relu(state[:, None] + BatchNorm()(nn.Dense(state.shape[-1])(y), training))


class Cell(nn.Module):
    """TCNForecaster's cell: two weight-normed causal convolutions, added to the input.

    It is called as a ``Stack`` is.

    Args:
        dilation: Of both convolutions. Default: 1.
        dropout: After each. Default: 0.
        kernel: Their taps. Default: 3.
        stride: Give only every n-th step, up to the last. Default: 1.

    Example:
        >>> cell, x = layers.Cell(dilation=2, dropout=0.1), jnp.ones((8, 16, 4))
        >>> cell.apply(cell.init(key, x), x, training=True, rngs={"dropout": key}).shape
        (8, 16, 4)
    """

    dilation: int = 1
    dropout: float = 0.0
    kernel: int = 3
    stride: int = 1

    @property
    def reach(self) -> int:
        return 2 * (self.kernel - 1) * self.dilation

    @nn.compact
    def __call__(
        self,
        x: Sequence,
        training: Mode = False,
        keep: int | None = None,
        dilation: Dilation = None,
    ) -> Sequence:
        y, sizes = x, (x.shape[-1], self.kernel, self.dilation)
        for n, (more, stride) in enumerate([(self.reach // 2, 1), (0, self.stride)]):
            conv = CausalConv(*sizes, weight_norm=True, name=f"Conv_{n}")
            y = conv(y, keep and keep + more, stride=stride, dilation=dilation)
            y = Dropout(self.dropout)(nn.relu(y), training)
        return x[:, -(y.shape[1] - 1) * self.stride - 1 :: self.stride] + y


class SkipBlock(nn.Module):
    """A convolution, then a function of each step that gives a residual and a skip output."""

    dilation: int = 1
    kernel: int = 9

    @property
    def reach(self) -> int:
        return (self.kernel - 1) * self.dilation

    def parts(self, width: int) -> tuple[CausalConv | ForwardConv, Finish]:
        """The convolution, and the function. That gives both halves, side by side."""
        raise NotImplementedError

    def __call__(
        self,
        x: Sequence,
        training: Mode = False,
        keep: int | None = None,
        dilation: Dilation = None,
    ) -> tuple[Sequence, Sequence]:
        (conv, finish), width = self.parts(x.shape[-1]), x.shape[-1]
        y = finish(conv(x, keep, dilation=dilation), training)
        x = x[:, : y.shape[1]] if isinstance(conv, ForwardConv) else x[:, -y.shape[1] :]
        return x + y[..., :width], y[..., width:]

    def prime(self, x: Sequence, horizon: int, paths: int) -> Cache:
        return self.parts(x.shape[-1])[0].prime(x, horizon, paths)

    def step(self, cache: Cache, x: Step, t: Array | int) -> tuple[Cache, tuple[Step, Step]]:
        (conv, finish), width = self.parts(x.shape[-1]), x.shape[-1]
        cache, y = conv.step(cache, x, t)
        y = finish(y, False)
        return cache, (x + y[..., :width], y[..., width:])


class TemporalBlock(SkipBlock):
    """BiTCN's Figure 1: a convolution to four times the width, GELU, dropout and a dense layer.

    It is called as a ``Stack`` is, and gives the input plus a residual, and a skip output.

    Args:
        dilation: Of the convolution. Default: 1.
        kernel: Its taps. Default: 9.
        dropout: After the GELU. Default: 0.
        forward: Look ahead, with a depthwise ``ForwardConv``. Default: no.

    Example:
        >>> block, x = layers.TemporalBlock(kernel=3, forward=True), jnp.ones((8, 16, 4))
        >>> [each.shape for each in block.apply(block.init(key, x), x)]
        [(8, 16, 4), (8, 16, 4)]
    """

    dropout: float = 0.0
    forward: bool = False

    @nn.compact
    def parts(self, width: int) -> tuple[CausalConv | ForwardConv, Finish]:
        kind = ForwardConv if self.forward else CausalConv
        conv = kind(4 * width, self.kernel, self.dilation, True, self.forward, name="conv")
        drop, dense = Dropout(self.dropout), Conv(2 * width, weight_norm=True, name="dense")
        return conv, lambda y, training: dense.pointwise(drop(gelu(y), training))
