"""An LSTM layer whose scans hold only what has to be sequential.

The products with the inputs come before the forward scan, and the weights' gradients after the
backward one, each as one large matrix product.
"""

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

Hidden = Float[Array, "*batch hidden"]
Gates = Float[Array, "*batch gates"]
Steps = Float[Array, "steps batch hidden"]
Driven = Float[Array, "steps batch gates"]
State = tuple[Hidden, Hidden]  # output and cell


def _activate(gates: Gates) -> list[Hidden]:
    enter, forget, new, leave = jnp.split(gates, 4, -1)
    sigmoid = [0.5 + 0.5 * jnp.tanh(0.5 * gate) for gate in (enter, forget, leave)]
    return [*sigmoid[:2], jnp.tanh(new), sigmoid[2]]


def _cell(gates: Gates, c: Hidden) -> State:
    enter, forget, new, leave = _activate(gates)
    c = forget * c + enter * new
    return leave * jnp.tanh(c), c


def _forward(driven: Driven, recurrent: Array) -> tuple[tuple[Steps, Hidden], tuple[Array, ...]]:
    def step(state: State, drive: Gates) -> tuple[State, State]:
        state = _cell(drive + state[0] @ recurrent, state[1])
        return state, state

    zero = jnp.zeros_like(driven[0, :, : len(recurrent)])
    _, (h, c) = jax.lax.scan(step, (zero, zero), driven)
    return (h, c[-1]), (driven, recurrent, h, c)


def _backward(saved: tuple[Array, ...], cotangents: tuple[Steps, Hidden]) -> tuple[Driven, Array]:
    driven, recurrent, h, c = saved
    h_before, c_before = (jnp.concatenate([0 * v[:1], v[:-1]]) for v in (h, c))
    gates = driven + h_before @ recurrent
    back = recurrent.T

    def step(carried: State, now: tuple[Gates, Hidden, Hidden]) -> tuple[State, Gates]:
        dgates, dc = jax.vjp(_cell, *now[:2])[1]((carried[0] + now[2], carried[1]))
        return (dgates @ back, dc), dgates

    dh, dc = cotangents
    _, dgates = jax.lax.scan(step, (0 * dc, dc), (gates, c_before, dh), reverse=True)
    return dgates, jnp.einsum("tbh,tbg->hg", h_before, dgates)


@jax.custom_vjp
def _recur(driven: Driven, recurrent: Array) -> tuple[Steps, Hidden]:
    return _forward(driven, recurrent)[0]


_recur.defvjp(_forward, _backward)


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

    def __call__(self, x: Float[Array, "steps batch inputs"]) -> tuple[Steps, State]:
        """Every output, and the last state, from a state of zero."""
        kernel, recurrent, bias = self.weights(x.shape[-1])
        h, c = _recur(x @ kernel + bias[None, None], recurrent)
        return h, (h[-1], c)

    def step(
        self, state: State, x: Float[Array, "batch paths own"], shared: Float[Array, "batch rest"]
    ) -> State:
        """One step on the inputs ``x``, followed by those ``shared`` by a series' paths."""
        own = x.shape[-1]
        kernel, recurrent, bias = self.weights(own + shared.shape[-1])
        drive = shared @ kernel[own:] + bias[None]
        gates = jnp.concatenate([x, state[0]], -1) @ jnp.concatenate([kernel[:own], recurrent])
        return _cell(gates + drive[:, None], state[1])
