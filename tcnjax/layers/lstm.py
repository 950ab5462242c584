"""An LSTM layer, in one form for the CPU and one for accelerators.

A CPU is held up by memory, so in a train step its form stores only the outputs and cells, and works
out the gates again in the backward pass, while they fit in the cache. An accelerator is held up by
the number of kernels in a step, so its loops hold only what depends on the step before. That stores
several times as much, so it is not used under ``remat``.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float, Real

from tcnjax.layers.batch import widened
from tcnjax.layers.conv import Sequence
from tcnjax.layers.forms import backward_by_hand, on_cpu, on_gpu

Hidden = Float[Array, "*batch hidden"]
Gates = Float[Array, "*batch gates"]
Inputs = Float[Array, "steps batch inputs"]
Numbers = Real[Array, "batch _steps _channels"]
Bias = Float[Array, "#batch gates"]  # with the product of any inputs that are constant in time
Steps = Float[Array, "steps batch hidden"]
State = tuple[Hidden, Hidden]  # output and cell
_apart = jax.lax.optimization_barrier  # XLA vectorises these loops only while they stay simple
_FUSED = 2**20  # multiplications in a step
_GPU_UNROLL = 8


def _activate(gates: Gates) -> list[Hidden]:
    """One tanh for all four, since sigmoid(x) = (1 + tanh(x / 2)) / 2."""
    halves = np.repeat([0.5, 0.5, 1, 0.5], gates.shape[-1] // 4).astype(gates.dtype)
    enter, forget, new, leave = jnp.split(
        _apart(jnp.tanh(gates * halves[(None,) * (gates.ndim - 1)])), 4, -1
    )
    return [0.5 + 0.5 * enter, 0.5 + 0.5 * forget, new, 0.5 + 0.5 * leave]


def _cell(gates: Gates, c: Hidden) -> State:
    enter, forget, new, leave = _activate(gates)
    c = forget * c + enter * new
    return leave * jnp.tanh(c), c


def _recurrent(h: Hidden, weights: Array) -> Gates:
    """``h @ weights``. As a sum, a GPU does a small one in the kernel of the gates."""
    if on_gpu() and len(h) * weights.size <= _FUSED:
        return (h[..., None] * weights[None]).sum(1)
    return h @ weights


def _plain_cell(gates: Gates, c: Hidden) -> State:
    enter, forget, new, leave = jnp.split(gates, 4, -1)
    c = jax.nn.sigmoid(forget) * c + jax.nn.sigmoid(enter) * jnp.tanh(new)
    return jax.nn.sigmoid(leave) * jnp.tanh(c), c


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _recurrence(unroll: int, driven: Array, weights: Array) -> tuple[Steps, Steps]:
    def step(state: State, drive: Gates) -> tuple[State, State]:
        state = _plain_cell(drive + _recurrent(state[0], weights), state[1])
        return state, state

    zero = jnp.zeros_like(driven[0, :, : len(weights)])
    return jax.lax.scan(step, (zero, zero), driven, unroll=unroll)[1]


@_recurrence.defjvp
def _tangents(unroll: int, given: tuple[Array, Array], changes: tuple[Array, Array]) -> Any:
    """The products with the weights' change are taken for all steps at once, outside the loop."""
    (driven, weights), states = given, _recurrence(unroll, *given)
    h, c = (jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]]) for x in states)

    @partial(jax.checkpoint, prevent_cse=False)
    def step(change: State, now: tuple[Gates, Hidden, Gates]) -> tuple[State, State]:
        moved = (now[2] + _recurrent(change[0], weights), change[1])
        change = jax.jvp(_plain_cell, now[:2], moved)[1]
        return change, change

    steps, zero = (driven + h @ weights, c, changes[0] + h @ changes[1]), jnp.zeros_like(h[0])
    return states, jax.lax.scan(step, (zero, zero), steps, unroll=unroll)[1]


def _plain(unroll: int, x: Inputs, weights: Array, bias: Bias) -> tuple[Steps, Hidden]:
    unroll = max(unroll, _GPU_UNROLL) if on_gpu() else unroll
    h, c = _recurrence(unroll, x @ weights[: x.shape[-1]] + bias[None], weights[x.shape[-1] :])
    return h, c[-1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _states(unroll: int, x: Inputs, weights: Array, bias: Bias) -> tuple[Steps, Steps, Hidden]:
    """As one operation, so that ``remat`` does not see the gates' products, and keep them."""

    def step(state: State, now: Array) -> tuple[State, State]:
        state = _cell(jnp.concatenate([now, state[0]], -1) @ weights + bias, state[1])
        return state, state

    zero = jnp.zeros_like(x[0, :, :1] * bias[:, : bias.shape[1] // 4])
    (_, last), (h, c) = jax.lax.scan(step, (zero, zero), x, unroll=unroll)
    return h, c, last


_states.defjvp(lambda unroll, *given: jax.jvp(partial(_states.fun, unroll), *given))


def _forward(
    unroll: int, x: Inputs, weights: Array, bias: Bias
) -> tuple[tuple[Steps, Hidden], tuple[Array, ...]]:
    h, c, last = _states(unroll, x, weights, bias)
    return (h, last), (x, weights, bias, h, c)


def _backward(
    unroll: int, saved: tuple[Array, ...], cotangents: tuple[Steps, Hidden]
) -> tuple[Inputs, Array, Array]:
    (x, weights, bias, h, c), (dh, dc) = saved, cotangents
    back, width = weights.T, x.shape[-1]

    def step(carried: Any, t: Array) -> tuple[Any, Array]:
        later, dc, dweights, dbias = carried
        joined = jnp.concatenate([x[t], jnp.where(t > 0, h[t - 1], 0)], -1)
        enter, forget, new, leave = _activate(joined @ weights + bias)
        shown, dout = _apart(jnp.tanh(c[t])), later + dh[t]
        dc = dc + dout * leave * (1 - shown * shown)
        parts = [
            dc * new * enter * (1 - enter),
            dc * jnp.where(t > 0, c[t - 1], 0) * forget * (1 - forget),
            dc * enter * (1 - new * new),
            dout * shown * leave * (1 - leave),
        ]
        dgates = jnp.concatenate(_apart(parts), -1)
        djoined = dgates @ back
        dweights += widened(joined.T @ dgates)
        sums = (dweights, dbias + widened(dgates))
        return (djoined[:, width:], dc * forget, *sums), djoined[:, :width]

    sums = [widened(jnp.zeros_like(like)) for like in (weights, jnp.tile(dc, (1, 4)))]
    (*_, dweights, dbias), dx = jax.lax.scan(
        step, (jnp.zeros_like(dc), dc, *sums), jnp.arange(len(x)), reverse=True, unroll=unroll
    )
    dbias = dbias if len(bias) > 1 else dbias.sum(0, keepdims=True)
    return dx, dweights.astype(x.dtype), dbias.astype(x.dtype)


def _joined(unroll: int, x: Inputs, weights: Array, bias: Bias) -> tuple[Steps, Hidden]:
    return _forward(unroll, x, weights, bias)[0]


_frugal = jax.custom_vjp(_joined, nondiff_argnums=(0,))
_frugal.defvjp(_forward, _backward)


def _floats(x: Array) -> Array:
    """The weights are cast to the inputs' type, so that must not be one of whole numbers."""
    return jnp.asarray(x, jnp.result_type(x, 1.0))


class LSTM(nn.Module):
    """An LSTM layer, as one ``lax.scan`` over time.

    Its gates are in the order input, forget, cell, output, as PyTorch's are. The forget bias starts
    at 1. A state is the pair of the output and the cell.

    Args:
        features: Cells.

    Example:
        >>> lstm, x = layers.LSTM(5), jnp.ones((8, 16, 3))
        >>> weights = lstm.init(key, x)
        >>> outputs, state = lstm.apply(weights, x, method="with_state")
        >>> output, cell = lstm.apply(weights, state, x[:, -1], method="step")
        >>> outputs.shape, output.shape
        ((8, 16, 5), (8, 5))
    """

    features: int

    @nn.compact
    def weights(self, inputs: int) -> tuple[Array, Array, Array]:
        """The input kernel, the recurrent kernel and the bias."""
        init, gates = nn.initializers.variance_scaling(1, "fan_in", "uniform"), 4 * self.features
        return (
            self.param("kernel", init, (inputs, gates)),
            self.param("recurrent", init, (self.features, gates)),
            self.param("bias", lambda _: jnp.repeat(jnp.array([0.0, 1, 0, 0]), self.features)),
        )

    def __call__(self, x: Numbers) -> Sequence:
        """Give ``[batch, time, features]`` for ``[batch, time, channels]``, from a state of 0."""
        return self.with_state(x)[0]

    def with_state(self, x: Numbers) -> tuple[Sequence, State]:
        """Give the same outputs, and the state after the last step."""
        outputs, state = self.time_first(_floats(x).swapaxes(0, 1))
        return outputs.swapaxes(0, 1), state

    def time_first(
        self, x: Inputs, constant: Float[Array, "batch rest"] | None = None, *, unroll: int = 1
    ) -> tuple[Steps, State]:
        """The same on the scan's own layout. Each step's inputs are those of ``x``, followed by the
        ``constant`` ones."""
        own, rest = x.shape[-1], 0 if constant is None else constant.shape[-1]
        kernel, recurrent, bias = (part.astype(x.dtype) for part in self.weights(own + rest))
        bias = bias[None] if constant is None else bias[None] + constant @ kernel[own:]
        form = _frugal if backward_by_hand(saves_memory=True) else _joined if on_cpu() else _plain
        h, c = form(unroll, x, jnp.concatenate([kernel[:own], recurrent]), bias)
        return h, (h[-1], c)

    def step(
        self,
        state: State,
        x: Real[Array, "*batch own"],
        shared: Float[Array, "_series rest"] | None = None,
    ) -> State:
        """Take one step.

        Args:
            state: The output and the cell before it, each ``[..., features]``.
            x: The inputs, ``[..., channels]``.
            shared: Further inputs that the paths of a series share, as ``[series, channels]``, if
                ``x`` is ``[series, paths, channels]``. Default: none.

        Returns:
            The next state. Its first part is the output.
        """
        x = _floats(x)
        own, rest = x.shape[-1], 0 if shared is None else shared.shape[-1]
        kernel, recurrent, bias = (part.astype(x.dtype) for part in self.weights(own + rest))
        drive = bias[None] if shared is None else shared @ kernel[own:] + bias[None]
        gates = jnp.concatenate([x, state[0]], -1) @ jnp.concatenate([kernel[:own], recurrent])
        return _cell(gates + drive.reshape(-1, *(1,) * (x.ndim - 2), len(bias)), state[1])
