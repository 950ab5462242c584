"""Stacks of causal blocks that compute only the steps needed, or go on a step at a time."""

from collections.abc import Sequence as Many

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.layers.batch import Batch
from tcnjax.layers.conv import Cache, Conv, Sequence


class SkipBlock(nn.Module):
    """A causal convolution ``conv``, then ``finish``, which gives a residual and a skip output."""

    conv: Conv

    def finish(self, y: Array, batch: Batch | None, keep: int | None) -> tuple[Array, Array]:
        """The residual for every step, and the skip output for the last ``keep``."""
        raise NotImplementedError


def run_stack(blocks: Many[SkipBlock], x: Sequence, batch: Batch, keep: int) -> Sequence:
    """The sum of the skip outputs at the last ``keep`` steps."""
    reaches = [(block.conv.taps - 1) * block.conv.dilation for block in blocks]
    total = jnp.zeros((), x.dtype)
    for depth, block in enumerate(blocks):
        y = block.conv.causal(x, keep + sum(reaches[depth + 1 :]))
        residual, skip = block.finish(y, batch, keep)
        x, total = x[:, -y.shape[1] :] + residual, total + skip
    return total


def prime_stack(blocks: Many[SkipBlock], x: Sequence, horizon: int, paths: int) -> list[Cache]:
    """Run the context through the blocks once, and return each block's cache for the horizon."""
    caches = []
    for block in blocks:
        caches.append(block.conv.prime(x, horizon, paths))
        x = x + block.finish(block.conv.causal(x), None, 1)[0]
    return caches


def step_stack(
    blocks: Many[SkipBlock], caches: list[Cache], x: Float[Array, "batch paths width"], t: Array
) -> tuple[list[Cache], Float[Array, "batch paths width"]]:
    """The sum of the skip outputs at step ``t`` of the horizon."""
    total, updated = jnp.zeros((), x.dtype), []
    for block, before in zip(blocks, caches, strict=True):
        cache, y = block.conv.step(before, x, t)
        residual, skip = block.finish(y, None, None)
        x, total = x + residual, total + skip
        updated.append(cache)
    return updated, total
