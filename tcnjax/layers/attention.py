"""Causal attention whose queries and keys come from a convolution, whole or a step at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.layers.conv import Cache, CausalConv, Sequence

Heads = Float[Array, "batch steps heads width"]
_NEVER = -1e9


class AttentionCache(NamedTuple):
    """Keys and values: the context's, which all paths share, and each path's own."""

    conv: Cache
    context: Float[Array, "2 batch context heads width"]
    drawn: Float[Array, "2 horizon batch paths heads width"]


class ConvAttention(nn.Module):
    """Every head is as wide as the input."""

    width: int
    heads: int
    kernel: int

    def setup(self) -> None:
        self.match = CausalConv(2 * self.heads * self.width, self.kernel)
        self.value = nn.Dense(self.heads * self.width)
        self.out = nn.Dense(self.width)

    def _heads(self, matched: Sequence, x: Sequence) -> tuple[Heads, Heads, Heads]:
        parts = (*jnp.split(matched, 2, -1), self.value(x))
        query, key, value = (part.reshape(*x.shape[:2], self.heads, self.width) for part in parts)
        return query * self.width**-0.5, key, value

    def __call__(self, x: Sequence, keep: int) -> Sequence:
        """The outputs at the last ``keep`` steps."""
        query, key, value = self._heads(self.match(x), x)
        logits = jnp.einsum("bqhw,bkhw->bhqk", query[:, -keep:], key)
        earlier = np.tri(x.shape[1], dtype=bool)[None, None, -keep:]
        mixed = jnp.einsum(
            "bhqk,bkhw->bqhw", jax.nn.softmax(jnp.where(earlier, logits, _NEVER)), value
        )
        return self.out(mixed.reshape(len(x), keep, -1))

    def prime(self, x: Sequence, horizon: int, paths: int) -> AttentionCache:
        """Run the context once."""
        context = jnp.stack(self._heads(self.match(x), x)[1:])
        drawn = jnp.broadcast_to(
            0 * context[:, None, :, :1], (2, horizon, len(x), paths, self.heads, self.width)
        )
        return AttentionCache(self.match.prime(x, horizon, paths), context, drawn)

    def step(
        self, cache: AttentionCache, x: Float[Array, "batch paths width"], t: Array
    ) -> tuple[AttentionCache, Array]:
        """The output at step ``t`` of the horizon."""
        conv, matched = self.match.step(cache.conv, x, t)
        query, key, value = self._heads(matched, x)
        drawn = jax.lax.dynamic_update_index_in_dim(cache.drawn, jnp.stack([key, value]), t, 1)
        shared = jnp.einsum("bphw,bkhw->bphk", query, cache.context[0])
        own = jnp.moveaxis((query[None] * drawn[0]).sum(-1), 0, -1)
        own = jnp.where(jnp.arange(own.shape[-1])[None, None, None] <= t, own, _NEVER)
        shared, own = jnp.split(
            jax.nn.softmax(jnp.concatenate([shared, own], -1)), [shared.shape[-1]], -1
        )
        mixed = jnp.einsum("bphk,bkhw->bphw", shared, cache.context[1])
        mixed += (jnp.moveaxis(own, -1, 0)[..., None] * drawn[1]).sum(0)
        return AttentionCache(conv, cache.context, drawn), self.out(mixed.reshape(*x.shape[:2], -1))
