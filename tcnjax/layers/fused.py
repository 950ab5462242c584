"""DeepTCN's residual blocks, fused by hand for training on the CPU.

Batch norm needs a whole layer before the next can start, so autodiff's form streams every layer
through memory some thirty times. Here a layer is a loop over its time steps. One step of all the
windows fits in the cache, and all the work on it is done while it is there. The layers' steps lie
end to end in one array, so one loop serves every layer, however many there are.

The columns of padding windows are kept at zero, so sums need no mask.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from tcnjax.layers.norm import EPSILON

Steps = Float[Array, "_steps channels windows"]
Step = Float[Array, "channels windows"]
Each = Float[Array, "layers channels"]
Kernels = Float[Array, "layers 2 channels channels"]
_apart = jax.lax.optimization_barrier  # a step that is fused with its own update copies the array


class _Layer(NamedTuple):
    """Where a layer's steps lie. A block's second layer adds the input of its first."""

    start: Int[Any, "*layers"]  # of its output; its input ends there
    steps: Int[Any, "*layers"]
    dilation: Int[Any, "*layers"]
    second: Int[Any, "*layers"]

    @classmethod
    def every(cls, steps: int, dilations: tuple[int, ...]) -> "_Layer":
        each = np.repeat(dilations, 2)
        lengths = steps - np.cumsum([0, *each])
        fields = (np.cumsum(lengths)[:-1], lengths[1:], each, np.arange(len(each)) % 2)
        return cls(*(field.astype(np.int32) for field in fields))


def _at(steps: Steps, index: Array) -> Step:
    return jax.lax.dynamic_index_in_dim(steps, index, 0, False, allow_negative_indices=False)


def _put(steps: Steps, step: Step, index: Array) -> Steps:
    return jax.lax.dynamic_update_index_in_dim(steps, step, index, 0, allow_negative_indices=False)


def _summed(parts: Any, axis: str | None) -> Any:
    return jax.lax.psum(parts, axis) if axis else parts


def _forward(
    x: Steps, kernels: Kernels, gains: Each, biases: Each, real: Array,
    dilations: tuple[int, ...], axis: str | None,
) -> tuple[tuple[Steps, Each, Each], tuple[Any, ...]]:  # fmt: skip
    layers, windows = _Layer.every(len(x), dilations), _summed(real.sum(), axis)

    def layer(stored: tuple[Steps, Steps], given: Any) -> tuple[tuple[Steps, Steps], Any]:
        (outputs, raw), ((start, steps, dilation, second), kernel, gain, bias) = stored, given
        weights = kernel.reshape(-1, len(gain)).T

        def convolve(t: Array, carried: Any) -> Any:
            raw, total, squares = carried
            y = weights @ jnp.concatenate([_at(outputs, t - steps - n) for n in (dilation, 0)])
            return _put(raw, y, t), total + y, squares + y * y

        zero = jnp.zeros_like(x[0])
        raw, *sums = jax.lax.fori_loop(start, start + steps, convolve, (raw, zero, zero))
        mean, square = _summed(jnp.stack(sums).sum(-1), axis) / (windows * steps)
        variance = jnp.maximum(square - mean * mean, 0)
        inverse = jax.lax.rsqrt(variance + EPSILON)
        factor, shift = _apart(
            [each[:, None] * real[None] for each in (gain * inverse, bias - mean * gain * inverse)]
        )

        def activate(t: Array, outputs: Steps) -> Steps:
            residual = _at(outputs, second * (t - 2 * steps - dilation))
            y = _at(raw, t) * factor + shift + second.astype(x.dtype) * residual
            return _put(outputs, _apart(jnp.maximum(y, 0)), t)

        outputs = jax.lax.fori_loop(start, start + steps, activate, outputs)
        return (outputs, raw), (mean, variance, inverse)

    outputs = jnp.pad(x, ((0, layers.steps.sum()), (0, 0), (0, 0)))
    (outputs, raw), (means, variances, inverses) = jax.lax.scan(
        layer, (outputs, jnp.zeros_like(outputs)), (layers, kernels, gains, biases)
    )
    saved = (outputs, raw, kernels, gains, means, inverses, real, windows)
    return (outputs[layers.start[-1] :], means, variances), saved


def _backward(
    dilations: tuple[int, ...], axis: str | None, saved: tuple[Any, ...], cotangents: Any
) -> tuple[Steps, Kernels, Each, Each, None]:
    """``before_relu`` has the gradient of each layer's output before its ReLU, and ``sums`` has the
    sums of that and of its product with the convolution's output, which batch norm's needs."""
    outputs, raw, kernels, gains, means, inverses, real, windows = saved
    length = len(cotangents[0]) + 2 * sum(dilations)
    layers = _Layer.every(length, dilations)

    def layer(carried: Any, given: Any) -> Any:
        (before_relu, sums), (place, kernel, gain, mean, inverse) = carried, given
        start, steps, dilation, second = place
        dbias, dgain = sums[0], (sums[1] - sums[0] * mean) * inverse
        all_dbias, all_dgain = _summed(jnp.stack([dbias, dgain]), axis) / (windows * steps)
        factor, slope = gain * inverse, gain * inverse * inverse * all_dgain
        factor, slope, shift = _apart(
            [e[:, None] * real[None] for e in (factor, slope, mean * slope - factor * all_dbias)]
        )
        weights, first = jnp.concatenate([kernel[0], kernel[1]], 1), start - steps - dilation
        floor = jnp.where(first == 0, -jnp.inf, 0)  # the network's own input had no ReLU

        def step(t: Array, carried: Any) -> Any:
            before_relu, dkernel, total, along = carried

            def tap(n: Array) -> Step:
                dy = _at(before_relu, start + n) * factor - _at(raw, start + n) * slope + shift
                return dy * ((n >= 0) & (n < steps)).astype(dy.dtype)

            taps, x = jnp.concatenate(_apart([tap(t), tap(t - dilation)])), _at(outputs, first + t)
            added = ((second == 0) & (t >= 2 * dilation)).astype(x.dtype)
            residual = _at(before_relu, start + steps + t - 2 * dilation)
            dx = jnp.where(x > floor, weights @ taps + added * residual, 0)
            before_relu = _put(before_relu, dx, first + t)
            # Read it back, by an index that XLA cannot match. Otherwise XLA works it out again
            # from the array as it was, and copies the whole array at each step to keep that.
            dx = _at(before_relu, jnp.maximum(first + t, 0))
            dkernel += jnp.einsum("on,in->oi", taps, x)
            return before_relu, dkernel, total + dx, along + dx * _at(raw, first + t)

        zero = jnp.zeros_like(raw[0])
        before_relu, dkernel, *sums = jax.lax.fori_loop(
            0, steps + dilation, step, (before_relu, jnp.zeros_like(weights.T), zero, zero)
        )
        dkernel = dkernel.reshape(kernel.shape).swapaxes(1, 2)
        return (before_relu, jnp.stack(sums).sum(-1)), (dkernel, dgain, dbias)

    end = layers.start[-1]
    last = jnp.where(outputs[end:] > 0, cotangents[0], 0)
    sums = jnp.stack([last, last * raw[end:]]).sum((1, 3))
    (before_relu, _), (dkernels, dgains, dbiases) = jax.lax.scan(
        layer,
        (jnp.pad(last, ((end, 0), (0, 0), (0, 0))), sums),
        (layers, kernels, gains, means, inverses),
        reverse=True,
    )
    return before_relu[:length], dkernels, dgains, dbiases, None


@partial(jax.custom_vjp, nondiff_argnums=(5, 6))
def residual_blocks(
    x: Steps,
    kernels: Kernels,
    gains: Each,
    biases: Each,
    real: Float[Array, " windows"],
    dilations: tuple[int, ...],
    axis: str | None,
) -> tuple[Steps, Each, Each]:
    """The last block's output, and each layer's mean and variance, which pass no gradient."""
    return _forward(x, kernels, gains, biases, real, dilations, axis)[0]


residual_blocks.defvjp(_forward, _backward)
