"""Chronos-2's encoder: attention along time, attention across a group, and a feed-forward layer.

A *lane* is one variable, a target or a covariate, and a *token* is a patch of its steps. The
published weights are the collection ``params``. Where ``adapters`` has a layer's name, its low-rank
product is added (LoRA, Hu et al. 2021).
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Bool, Float, Int

Hidden = Float[Array, "rows lanes tokens width"]
Heads = Float[Array, "*cells tokens heads size"]
_ADAPTER_GAIN = 0.25  # so that tcnjax's usual learning rates suit the adapters
_MASKED = -1e30


@dataclass(frozen=True)
class Architecture:
    """The published configuration."""

    width: int
    hidden: int  # of the feed-forward layers
    layers: int
    heads: int
    head_size: int
    patch: int  # steps in a token
    levels: tuple[float, ...]
    context: int  # the most steps that it was trained to see
    reach: int  # the most that it was trained to forecast
    time_scale: float
    rope_base: float
    epsilon: float

    def patches(self, steps: Any) -> Any:
        """How many tokens hold so many steps."""
        return -(-steps // self.patch)

    def token_flops(self, alone: bool) -> int:
        """The arithmetic of a token in the layers' matrix products."""
        attention = 4 * self.heads * self.head_size
        across = self.width if alone else attention
        return 2 * self.layers * self.width * (attention + across + 2 * self.hidden)


class Tokens(NamedTuple):
    """Rows of tokens. A row may hold several *slots* end to end, which do not see each other."""

    patches: Float[Any, "rows lanes tokens features"]
    present: Bool[Any, "rows lanes tokens"]  # whether other tokens attend to it
    group: Int[Any, "rows lanes tokens"]  # lanes of one group attend to each other
    slot: Int[Any, "rows tokens"]
    position: Int[Any, "rows tokens"]  # 0 for the token that parts the context from the horizon
    ahead: Int[Any, "rows wanted"]  # the tokens whose quantiles are wanted


class Linear(nn.Module):
    """The factors have the kernel's type, and the result is in float32."""

    outputs: int
    biased: bool = False

    @nn.compact
    def __call__(self, x: Float[Array, "*cells inputs"]) -> Float[Array, "*cells outputs"]:
        flat, shape = x.reshape(math.prod(x.shape[:-1]), -1), (self.outputs, x.shape[-1])
        if self.has_variable("params", "kernel"):  # which may have been thinned
            shape = self.get_variable("params", "kernel").shape
        kernel = self.param("kernel", nn.initializers.lecun_normal(1, 0), shape)
        y = jnp.einsum(
            "ni,oi->no", flat.astype(kernel.dtype), kernel, preferred_element_type=jnp.float32
        )
        if self.biased:
            y += self.param("bias", nn.initializers.zeros, (1, self.outputs))
        if self.has_variable("adapters", "up"):
            own = self.variables["adapters"]
            y += flat @ own["down"] @ (_ADAPTER_GAIN * own["up"])
        return y.reshape(*x.shape[:-1], -1)


class Residual(nn.Module):
    """One hidden layer beside a linear shortcut. It leads into the encoder, and out of it."""

    hidden: int
    outputs: int

    @nn.compact
    def __call__(self, x: Float[Array, "*cells inputs"]) -> Float[Array, "*cells outputs"]:
        hidden = nn.relu(Linear(self.hidden, True, name="hidden")(x))
        shortcut = Linear(self.outputs, True, name="residual")(x)
        return Linear(self.outputs, True, name="output")(hidden) + shortcut


class Layer(nn.Module):
    """With ``stride``, it is the last: it gives only the wanted tokens, of every such lane."""

    sizes: Architecture
    stride: int = 0

    @nn.compact
    def __call__(self, x: Hidden, tokens: Tokens) -> Hidden:
        sizes, present, group = self.sizes, tokens.present, tokens.group

        def wanted(values: Array) -> Array:
            if not self.stride:
                return values
            index = tokens.ahead.reshape(len(values), 1, -1, *(1,) * (values.ndim - 3))
            return jnp.take_along_axis(values, index, 2, mode="clip")

        def normed(name: str, values: Hidden) -> Hidden:
            return nn.RMSNorm(sizes.epsilon, name=f"{name}_norm")(values)

        def heads(name: str, values: Hidden) -> Heads:
            found = Linear(sizes.heads * sizes.head_size, name=name)(values)
            return found.reshape(*values.shape[:-1], sizes.heads, -1)

        def joined(name: str, values: Heads) -> Hidden:
            return Linear(sizes.width, name=name)(values.reshape(*values.shape[:-2], -1))

        h, position, slot = normed("time", x), tokens.position[:, None], tokens.slot[:, None]
        query = _rotated(heads("time_q", wanted(h)), wanted(position), sizes.rope_base)
        key = _rotated(heads("time_k", h), position, sizes.rope_base)
        allowed = (wanted(slot)[..., None] == slot[:, :, None]) & present[:, :, None]
        x = wanted(x) + joined("time_o", _attend(query, key, heads("time_v", h), allowed))

        h, lanes = normed("group", x), slice(None, None, self.stride or 1)
        if x.shape[1] == 1 and not self.has_variable("adapters", "group_v"):
            x += Linear(sizes.width, name="alone")(h)  # a lane attends to itself, so v, then o
        else:
            present, group = wanted(present), wanted(group)
            allowed = (group[:, lanes, None] == group[:, None]) & present[:, None]
            parts = heads("group_q", h[:, lanes]), heads("group_k", h), heads("group_v", h)
            x = x[:, lanes] + joined("group_o", _attend_across(*parts, allowed))

        hidden = nn.relu(Linear(sizes.hidden, name="feed_in")(normed("feed", x)))
        return x + Linear(sizes.width, name="feed_out")(hidden)


class Encoder(nn.Module):
    """Gives the scaled quantiles of the targets. A series has ``variables`` lanes, target first."""

    sizes: Architecture
    variables_each: int
    remat: bool = False

    @nn.compact
    def __call__(self, tokens: Tokens) -> Float[Array, "rows targets wanted patch levels"]:
        sizes, kind = self.sizes, nn.remat(Layer) if self.remat else Layer
        x = Residual(sizes.hidden, sizes.width, name="embedding")(tokens.patches)
        divider = self.param("divider", nn.initializers.normal(), (1, 1, 1, sizes.width))
        x = jnp.where(tokens.position[:, None, :, None] == 0, divider, x)
        for number in range(sizes.layers):
            stride = self.variables_each * (number == sizes.layers - 1)
            x = kind(sizes, stride, name=f"layer_{number}")(x, tokens)
        x = nn.RMSNorm(sizes.epsilon, name="norm")(x)
        x = Residual(sizes.hidden, len(sizes.levels) * sizes.patch, name="head")(x)
        return x.reshape(*x.shape[:-1], -1, sizes.patch).swapaxes(-1, -2)


def _rotated(x: Heads, position: Int[Array, "*#cells tokens"], base: float) -> Heads:
    """Rotary positions (Su et al. 2021). The two halves of a head hold the pairs."""
    first, second = jnp.split(x, 2, -1)
    rates = base ** -np.linspace(0, 1, first.shape[-1], endpoint=False, dtype=np.float32)
    angle = position[..., None, None] * rates.reshape(*(1,) * (x.ndim - 1), -1)
    cos, sin = jax.lax.optimization_barrier((jnp.cos(angle), jnp.sin(angle)))  # once for all heads
    return jnp.concatenate([first * cos - second * sin, second * cos + first * sin], -1)


def _attend(
    query: Heads, key: Heads, value: Heads, allowed: Bool[Array, "*cells queries keys"]
) -> Heads:
    """As in T5, the scores are not divided by the root of the head's size."""
    scores = jnp.einsum("...qhd,...khd->...hqk", query, key)
    scores = jnp.where(allowed[..., None, :, :], scores, _MASKED)
    weights = jnp.exp(scores - jax.lax.stop_gradient(scores.max(-1, keepdims=True)))
    sums = jnp.einsum("...hqk,...khd->...hqd", weights, value)
    return (sums / weights.sum(-1, keepdims=True)).swapaxes(-2, -3)


def _attend_across(
    query: Heads, key: Heads, value: Heads, allowed: Bool[Array, "rows queries lanes tokens"]
) -> Heads:
    """The same across the lanes, at each token.

    For a few lanes, a sum of broadcast products is a little faster. But on a CPU, JAX 0.10 gives a
    wrong result for that where there is one row.
    """
    query, key, value = (each.swapaxes(1, 2) for each in (query, key, value))
    return _attend(query, key, value, jnp.moveaxis(allowed, 3, 1)).swapaxes(1, 2)
