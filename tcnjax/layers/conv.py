"""Dilated convolutions over time, whole or one step at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float, Int

from tcnjax.errors import InputError
from tcnjax.layers.dense import product
from tcnjax.layers.forms import traced_for

Sequence = Float[Array, "batch _steps _channels"]  # an underscore lets two of them differ
Dilation = Int[Array, ""] | None  # a traced one, in place of the module's own


def convolve(
    x: Sequence, kernel: Float[Array, "taps inputs outputs"], dilation: int = 1, stride: int = 1
) -> Float[Array, "batch fewer outputs"]:
    """An unpadded convolution. A kernel with fewer inputs than ``x`` has one group for each.

    At these sizes the convolutions of a CPU and of a GPU are slow, so those get slices and one
    matrix product.
    """
    x, kernel = (each.astype(jnp.result_type(x, kernel)) for each in (x, kernel))
    taps, inputs, outputs = kernel.shape
    groups = x.shape[-1] // inputs
    if traced_for() == "tpu":
        layout = ("NWC", "WIO", "NWC")
        return jax.lax.conv_general_dilated(
            x, kernel, (stride,), "VALID", None, (dilation,), layout, groups
        )
    kernel = _ungrouped(kernel, groups) if groups > 1 else kernel
    reach = x.shape[1] - (taps - 1) * dilation
    slices = [
        jax.lax.slice_in_dim(x, tap * dilation, tap * dilation + reach, stride, axis=1)
        for tap in range(taps)
    ]
    return product(jnp.concatenate(slices, -1), kernel.reshape(-1, outputs))


def _ungrouped(kernel: Float[Array, "taps 1 outputs"], inputs: int) -> Array:
    """A depthwise kernel as a full one, with zeros."""
    own = jnp.repeat(jnp.eye(inputs, dtype=kernel.dtype), kernel.shape[-1] // inputs, axis=1)
    return kernel * own[None]


class Cache(NamedTuple):
    """What a causal convolution needs to go on a step at a time."""

    from_context: Float[Array, "horizon batch outputs"]  # shared by all paths
    recent: Float[Array, "slots batch paths inputs"]


class Conv(nn.Module):
    """A convolution without padding. Weight norm adds a gain for each output."""

    features: int
    kernel: int = 1
    dilation: int = 1
    weight_norm: bool = False
    depthwise: bool = False

    @property
    def reach(self) -> int:
        """How many steps from its own an output sees."""
        return (self.kernel - 1) * self.dilation

    @nn.compact
    def weights(self, inputs: int) -> tuple[Array, Array]:
        """The kernel, as ``[taps, inputs, features]``, and the bias."""
        if self.depthwise and self.features % inputs:
            raise InputError(f"{self.features} features cannot be shared among {inputs} channels.")
        shape = (self.kernel, 1 if self.depthwise else inputs, self.features)
        init = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")
        kernel = self.param("kernel", init, shape)
        if self.weight_norm:
            gain = self.param("gain", nn.initializers.constant(3**-0.5), (self.features,))
            length = jnp.sqrt(jnp.sum(kernel * kernel, (0, 1)) + 1e-12)
            kernel = kernel * (gain / length)[None, None]
        return kernel, self.param("bias", nn.initializers.zeros, (self.features,))

    def __call__(self, x: Sequence, stride: int = 1) -> Sequence:
        kernel, bias = self.weights(x.shape[-1])
        return convolve(x, kernel, self.dilation, stride) + bias[None, None]

    def centred(self, x: Sequence, steps: slice = slice(None)) -> Sequence:
        """An output for each input, looking both ways. ``steps`` gives a start and a stride."""
        half = self.reach // 2
        return self(jnp.pad(x, ((0, 0), (half, half), (0, 0)))[:, steps.start :], steps.step or 1)

    def pointwise(self, x: Float[Array, "*cells inputs"]) -> Float[Array, "*cells outputs"]:
        """A one-tap convolution, on any leading axes."""
        kernel, bias = self.weights(x.shape[-1])
        return product(x, kernel[0]) + jnp.expand_dims(bias, range(x.ndim - 1))

    @nn.nowrap
    def _taps_within(self, steps: int) -> int:
        """The others see only zeros."""
        return min(self.kernel, (steps - 1) // self.dilation + 1)

    @nn.nowrap
    def _delayed(self, x: Sequence, dilation: Int[Array, ""]) -> Sequence:
        """For a traced ``dilation``, which no slice can have. A negative one looks ahead."""
        (kernel, bias), time = self.weights(x.shape[-1]), jnp.arange(x.shape[1])[None, :, None]
        lags = [tap * dilation for tap in reversed(range(self.kernel))]
        taps = [jnp.where((time >= n) & (time - n < time.size), jnp.roll(x, n, 1), 0) for n in lags]
        return convolve(jnp.concatenate(taps, 1), kernel, time.size) + bias[None, None]


class CausalConv(Conv):
    """A dilated convolution that sees only the past (DeepTCN's equation 4).

    The output at step ``t`` sees the inputs at ``t``, ``t - dilation``, ``t - 2 * dilation`` and so
    on. Zeros stand for the steps before the first. The kernel's last tap is the present.

    Args:
        features: Output channels.
        kernel: Taps. Default: 1.
        dilation: Steps between them. Default: 1.
        weight_norm: Learn the length of each output's weights apart from their direction.
            Default: no.
        depthwise: Let each output see one input channel alone. Default: no.

    Raises:
        InputError: It is depthwise, and the features are no multiple of the channels.

    Example:
        >>> conv, x = layers.CausalConv(5, 3, dilation=2), jnp.ones((8, 16, 3))
        >>> conv.apply(conv.init(key, x), x).shape
        (8, 16, 5)
    """

    def __call__(  # type: ignore[override]
        self, x: Sequence, keep: int | None = None, *, stride: int = 1, dilation: Dilation = None
    ) -> Sequence:
        """Convolve ``x``, which is ``[batch, time, channels]``.

        Args:
            x: The inputs.
            keep: Compute only the last so many steps. Default: all.
            stride: Of those, compute only every n-th, up to the last. Default: 1.
            dilation: A traced one, as in a scan over depth. Default: the module's own.

        Returns:
            ``[batch, time, features]``.
        """
        steps = x.shape[1]
        keep = (min(keep or steps, steps) - 1) // stride * stride + 1
        if dilation is not None:
            return self._delayed(x, dilation)[:, -keep::stride]
        (kernel, bias), taps = self.weights(x.shape[-1]), self._taps_within(steps)
        needed = keep + (taps - 1) * self.dilation
        x = jnp.pad(x[:, -needed:], ((0, 0), (max(needed - steps, 0), 0), (0, 0)))
        return convolve(x, kernel[-taps:], self.dilation, stride) + bias[None, None]

    def prime(self, context: Sequence, horizon: int, paths: int) -> Cache:
        """Prepare to go on from ``context`` a step at a time.

        Args:
            context: The inputs so far, ``[batch, time, channels]``.
            horizon: How many steps will follow.
            paths: How many paths each series will have. They share the work on the context.

        Returns:
            The cache for the first ``step``.
        """
        ahead = self(jnp.pad(context, ((0, 0), (0, horizon), (0, 0))), horizon)
        slots = (self._taps_within(horizon) - 1) * self.dilation + horizon
        shape = (slots, len(context), paths, context.shape[-1])
        return Cache(ahead.swapaxes(0, 1), jnp.broadcast_to(0 * context[None, :, -1:], shape))

    def step(
        self, cache: Cache, x: Float[Array, "batch paths inputs"], t: Array | int
    ) -> tuple[Cache, Float[Array, "batch paths outputs"]]:
        """Take one step of the horizon.

        Args:
            cache: From ``prime``, or from the step before.
            x: This step's inputs, ``[batch, paths, channels]``.
            t: The step, counted from 0.

        Returns:
            The next cache, and the outputs as ``[batch, paths, features]``.
        """
        taps = self._taps_within(len(cache.from_context))
        recent = jax.lax.dynamic_update_index_in_dim(
            cache.recent, x, t + (taps - 1) * self.dilation, 0
        )
        earlier = [recent[t + tap * self.dilation] for tap in range(taps - 1)]
        kernel = self.weights(x.shape[-1])[0][-taps:]
        if self.depthwise:
            kernel = _ungrouped(kernel, x.shape[-1])
        y = jnp.concatenate([*earlier, x], -1) @ kernel.reshape(-1, self.features)
        return cache._replace(recent=recent), y + cache.from_context[t][:, None]


class ForwardConv(Conv):
    """A dilated convolution that sees only the future (BiTCN's equation 2).

    It is a ``CausalConv`` with the same weights, on reversed time: the output at step ``t`` sees
    the inputs at ``t``, ``t + dilation`` and so on. It is for covariates that are known ahead.

    Args:
        features: Output channels.
        kernel: Taps. Default: 1.
        dilation: Steps between them. Default: 1.
        weight_norm: As for ``CausalConv``. Default: no.
        depthwise: As for ``CausalConv``. Default: no.

    Raises:
        InputError: It is depthwise, and the features are no multiple of the channels.

    Example:
        >>> conv, x = layers.ForwardConv(5, 3), jnp.ones((8, 16, 3))
        >>> conv.apply(conv.init(key, x), x, keep=4).shape
        (8, 4, 5)
    """

    def __call__(  # type: ignore[override]
        self, x: Sequence, keep: int | None = None, *, dilation: Dilation = None
    ) -> Sequence:
        """As for ``CausalConv``, but ``keep`` counts the first steps."""
        steps = x.shape[1]
        keep = min(keep or steps, steps)
        if dilation is not None:
            return self._delayed(x, -dilation)[:, :keep]
        (kernel, bias), taps = self.weights(x.shape[-1]), self._taps_within(steps)
        needed = keep + (taps - 1) * self.dilation
        x = jnp.pad(x[:, :needed], ((0, 0), (0, max(needed - steps, 0)), (0, 0)))
        return convolve(x, kernel[::-1][:taps], self.dilation) + bias[None, None]


def gelu(x: Array) -> Array:
    """The exact GELU."""
    return x * (0.5 + 0.5 * jax.lax.erf(x * 2**-0.5))
