"""Dilated convolutions over time, whole or one step at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.layers.dense import product

Sequence = Float[Array, "batch _steps _channels"]  # an underscore lets two of them differ


_platform: ContextVar[str | None] = ContextVar("platform", default=None)


def _traced_for() -> str:
    """The platform whose forms are being traced."""
    return _platform.get() or jax.default_backend()


def on_cpu() -> bool:
    """Whether that is the CPU."""
    return _traced_for() == "cpu"


def on_gpu() -> bool:
    """Whether it is a GPU."""
    return _traced_for() in ("gpu", "cuda")


@contextmanager
def tracing_for(platform: str) -> Iterator[None]:
    """Trace the forms that suit ``platform``, whatever this machine has. JAX keeps traces by
    function, so trace a function that it has not seen."""
    token = _platform.set(platform)
    try:
        yield
    finally:
        _platform.reset(token)


def convolve(
    x: Sequence, kernel: Float[Array, "taps inputs outputs"], dilation: int = 1, stride: int = 1
) -> Float[Array, "batch fewer outputs"]:
    """An unpadded convolution. A kernel with fewer inputs than ``x`` has one group for each.

    At these sizes the convolutions of a CPU and of a GPU are slow, so those get slices and one
    matrix product.
    """
    taps, inputs, outputs = kernel.shape
    groups = x.shape[-1] // inputs
    if _traced_for() == "tpu":
        layout = ("NWC", "WIO", "NWC")
        return jax.lax.conv_general_dilated(
            x, kernel, (stride,), "VALID", None, (dilation,), layout, groups
        )
    if groups > 1:
        own = jnp.repeat(jnp.eye(groups, dtype=kernel.dtype), outputs // groups, axis=1)
        kernel = kernel * own[None]
    reach = x.shape[1] - (taps - 1) * dilation
    slices = [
        jax.lax.slice_in_dim(x, tap * dilation, tap * dilation + reach, stride, axis=1)
        for tap in range(taps)
    ]
    return product(jnp.concatenate(slices, -1), kernel.reshape(-1, outputs))


class Cache(NamedTuple):
    """What a causal convolution needs to go on a step at a time."""

    from_context: Float[Array, "horizon batch outputs"]  # shared by all paths
    recent: Float[Array, "slots batch paths inputs"]


class Conv(nn.Module):
    """A convolution whose last tap is the present. Weight norm adds a gain for each output."""

    inputs: int
    outputs: int
    taps: int = 1
    dilation: int = 1
    weight_norm: bool = False
    depthwise: bool = False

    def setup(self) -> None:
        shape = (self.taps, 1 if self.depthwise else self.inputs, self.outputs)
        init = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")
        kernel = self.param("kernel", init, shape)
        if self.weight_norm:
            gain = self.param("gain", nn.initializers.constant(3**-0.5), (self.outputs,))
            length = jnp.sqrt(jnp.sum(kernel * kernel, (0, 1)) + 1e-12)
            kernel = kernel * (gain / length)[None, None]
        self.weights = kernel
        self.bias = self.param("bias", nn.initializers.zeros, (self.outputs,))

    def __call__(self, x: Sequence, stride: int = 1, dilation: int | None = None) -> Sequence:
        """Without padding."""
        return convolve(x, self.weights, dilation or self.dilation, stride) + self.bias[None, None]

    def causal(self, x: Sequence, keep: int | None = None) -> Sequence:
        """The last ``keep`` outputs, as if zeros came before ``x``."""
        steps = x.shape[1]
        taps = min(self.taps, (steps - 1) // self.dilation + 1)  # the others see only zeros
        needed = min(keep or steps, steps) + (taps - 1) * self.dilation
        x = jnp.pad(x[:, -needed:], ((0, 0), (max(needed - steps, 0), 0), (0, 0)))
        return convolve(x, self.weights[-taps:], self.dilation) + self.bias[None, None]

    def centred(self, x: Sequence, steps: slice = slice(None)) -> Sequence:
        """An output for each input, looking both ways. ``steps`` gives a start and a stride."""
        half = (self.taps - 1) * self.dilation // 2
        return self(jnp.pad(x, ((0, 0), (half, half), (0, 0)))[:, steps.start :], steps.step or 1)

    def pointwise(self, x: Float[Array, "*cells inputs"]) -> Float[Array, "*cells outputs"]:
        """A one-tap convolution, on any leading axes."""
        return product(x, self.weights[0]) + jnp.expand_dims(self.bias, range(x.ndim - 1))

    def prime(self, context: Sequence, horizon: int, paths: int) -> Cache:
        """Work out, once for all paths, what the context adds to each step of the horizon."""
        ahead = self.causal(jnp.pad(context, ((0, 0), (0, horizon), (0, 0))), horizon)
        slots = (self._taps_within(horizon) - 1) * self.dilation + horizon
        shape = (slots, len(context), paths, self.inputs)
        return Cache(ahead.swapaxes(0, 1), jnp.broadcast_to(0 * context[None, :, -1:], shape))

    def step(
        self, cache: Cache, x: Float[Array, "batch paths inputs"], t: Array
    ) -> tuple[Cache, Float[Array, "batch paths outputs"]]:
        """The output at step ``t`` of the horizon."""
        taps = self._taps_within(len(cache.from_context))
        recent = jax.lax.dynamic_update_index_in_dim(
            cache.recent, x, t + (taps - 1) * self.dilation, 0
        )
        earlier = [recent[t + tap * self.dilation] for tap in range(taps - 1)]
        y = jnp.concatenate([*earlier, x], -1) @ self.weights[-taps:].reshape(-1, self.outputs)
        return cache._replace(recent=recent), y + cache.from_context[t][:, None]

    def _taps_within(self, steps: int) -> int:
        return min(self.taps, (steps - 1) // self.dilation + 1)


def gelu(x: Array) -> Array:
    """The exact GELU."""
    return x * (0.5 + 0.5 * jax.lax.erf(x * 2**-0.5))
