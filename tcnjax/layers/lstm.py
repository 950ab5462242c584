"""An LSTM layer, in one form for the CPU and one for accelerators.

A CPU is held up by memory, so its form stores only the outputs and cells, and works out the gates
again in the backward pass, while they fit in the cache. An accelerator is held up by the number of
kernels in a step, so its loops hold only what depends on the step before. That stores several
times as much, so it is not used under ``remat``.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.layers.conv import on_cpu, on_gpu

Hidden = Float[Array, "*batch hidden"]
Gates = Float[Array, "*batch gates"]
Inputs = Float[Array, "steps batch inputs"]
Bias = Float[Array, "#batch gates"]  # with the product of any inputs that are constant in time
Steps = Float[Array, "steps batch hidden"]
State = tuple[Hidden, Hidden]  # output and cell
_apart = jax.lax.optimization_barrier  # XLA vectorises these loops only while they stay simple
_FUSED = 2**20  # multiplications in a step
_GPU_UNROLL = 8
_saving = ContextVar("saving", default=False)


@contextmanager
def saving_memory() -> Iterator[None]:
    """Trace the CPU's form on any platform."""
    token = _saving.set(True)
    try:
        yield
    finally:
        _saving.reset(token)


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
        dweights += (joined.T @ dgates).astype(jnp.float32)
        sums = (dweights, dbias + dgates.astype(jnp.float32))
        return (djoined[:, width:], dc * forget, *sums), djoined[:, :width]

    sums = (jnp.zeros_like(weights, jnp.float32), jnp.zeros_like(jnp.tile(dc, (1, 4)), jnp.float32))
    (*_, dweights, dbias), dx = jax.lax.scan(
        step, (jnp.zeros_like(dc), dc, *sums), jnp.arange(len(x)), reverse=True, unroll=unroll
    )
    dbias = dbias if len(bias) > 1 else dbias.sum(0, keepdims=True)
    return dx, dweights.astype(x.dtype), dbias.astype(x.dtype)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _frugal(unroll: int, x: Inputs, weights: Array, bias: Bias) -> tuple[Steps, Hidden]:
    return _forward(unroll, x, weights, bias)[0]


_frugal.defvjp(_forward, _backward)


class LSTMLayer(nn.Module):
    """Gates in the order input, forget, cell, output; the forget bias starts at 1."""

    hidden: int

    @nn.compact
    def weights(self, inputs: int) -> tuple[Array, Array, Array]:
        """The input kernel, the recurrent kernel and the bias."""
        init, gates = nn.initializers.variance_scaling(1, "fan_in", "uniform"), 4 * self.hidden
        return (
            self.param("kernel", init, (inputs, gates)),
            self.param("recurrent", init, (self.hidden, gates)),
            self.param("bias", lambda _: jnp.repeat(jnp.array([0.0, 1, 0, 0]), self.hidden)),
        )

    def __call__(
        self, x: Inputs, constant: Float[Array, "batch rest"] | None = None, *, unroll: int = 1
    ) -> tuple[Steps, State]:
        """Every output, and the last state, from a state of zero.

        Each step's inputs are those of ``x``, followed by the ``constant`` ones.
        """
        own, rest = x.shape[-1], 0 if constant is None else constant.shape[-1]
        kernel, recurrent, bias = (part.astype(x.dtype) for part in self.weights(own + rest))
        bias = bias[None] if constant is None else bias[None] + constant @ kernel[own:]
        h, c = (_frugal if on_cpu() or _saving.get() else _plain)(
            unroll, x, jnp.concatenate([kernel[:own], recurrent]), bias
        )
        return h, (h[-1], c)

    def step(
        self, state: State, x: Float[Array, "series paths own"], shared: Float[Array, "series rest"]
    ) -> State:
        """One step on the inputs ``x``, followed by those ``shared`` by a series' paths."""
        own = x.shape[-1]
        kernel, recurrent, bias = self.weights(own + shared.shape[-1])
        drive = shared @ kernel[own:] + bias[None]
        gates = jnp.concatenate([x, state[0]], -1) @ jnp.concatenate([kernel[:own], recurrent])
        return _cell(gates + drive[:, None], state[1])
