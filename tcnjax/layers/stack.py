"""Stacks of blocks that compute only the steps needed, or go on a step at a time."""

from collections.abc import Callable
from collections.abc import Sequence as Many
from typing import Any

import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

from tcnjax.layers.batch import Batch, Mode
from tcnjax.layers.conv import Cache, Sequence
from tcnjax.layers.noise import mix

Step = Float[Array, "batch paths width"]


class Stack(nn.Module):
    """Blocks in a row, one for each dilation.

    It gives the last block's output or, if the blocks have skip outputs, their sum.

    Args:
        block: Makes a block from the keywords ``dilation`` and ``name``, as
            ``partial(layers.TemporalBlock, kernel=3)`` does. docs/layers.md says what a block of
            your own needs.
        dilations: One for each block.
        scan: Run the blocks in one ``lax.scan``, so that compiling takes no longer for a deeper
            stack. Their weights are then stacked under ``blocks``, and each block computes all
            steps. Default: no.
        prefix: Without ``scan``, the blocks are named this and their number. Default: ``"blocks"``.

    Example:
        >>> stack = layers.Stack(partial(layers.TemporalBlock, kernel=3), (1, 2, 4), scan=True)
        >>> weights = stack.init(key, x := jnp.ones((8, 16, 4)))
        >>> stack.apply(weights, x).shape, weights["params"]["blocks"]["conv"]["kernel"].shape
        ((8, 16, 4), (3, 3, 4, 16))
    """

    block: Callable[..., nn.Module]
    dilations: Many[int]
    scan: bool = False
    prefix: str = "blocks"

    @nn.compact
    def blocks(self) -> list[Any]:
        """With ``scan``, the one that stands for all."""
        if self.scan:
            return [self.block(dilation=1, name=self.prefix)]
        each = enumerate(self.dilations)
        return [self.block(dilation=d, name=f"{self.prefix}_{n}") for n, d in each]

    def __call__(self, x: Sequence, training: Mode = False, keep: int | None = None) -> Sequence:
        """Run the blocks.

        Args:
            x: The inputs, ``[batch, time, channels]``.
            training: Whether dropout and batch statistics apply. In a model, pass its ``Batch``.
                Default: no.
            keep: Compute only what the last so many steps need; for blocks that look ahead, the
                first. Default: all.

        Returns:
            ``[batch, time, channels]``.
        """
        blocks, keep, skips = self.blocks(), keep or x.shape[1], []
        ahead = any(getattr(block, "forward", False) for block in blocks)
        kept = slice(keep) if ahead else slice(-keep, None)
        if self.scan:
            return self._scanned(blocks[0], x, training)[:, kept]
        for depth, block in enumerate(blocks):
            x, *skip = _outputs(block(x, training, keep + _reach(blocks[depth + 1 :])))
            skips += [each[:, kept] for each in skip]
        return sum(skips[1:], skips[0]) if skips else x[:, kept]

    @nn.nowrap
    def _scanned(self, block: nn.Module, x: Sequence, training: Mode) -> Sequence:
        def layer(block: Any, x: Sequence, given: tuple[Array, Array]) -> tuple[Sequence, Any]:
            (depth, dilation), mode = given, training
            if isinstance(mode, Batch):  # each layer has its own dropout
                mode = mode.but(seeds=mix(mode.seeds + depth))
            x, *skip = _outputs(block(x, mode, dilation=dilation))
            return x, skip

        scanned = nn.scan(layer, variable_axes={True: 0}, split_rngs={True: True})
        given = jnp.arange(len(self.dilations), dtype=jnp.uint32), jnp.int32([*self.dilations])
        x, skips = scanned(block, x, given)
        return skips[0].sum(0) if skips else x

    def prime(self, x: Sequence, horizon: int, paths: int) -> list[Cache]:
        """As ``CausalConv.prime``, if each block is a causal ``TemporalBlock`` and not scanned."""
        caches = []
        for block in self.blocks():
            caches.append(block.prime(x, horizon, paths))
            x = block(x)[0]
        return caches

    def step(self, caches: list[Cache], x: Step, t: Array | int) -> tuple[list[Cache], Step]:
        """As ``CausalConv.step``. The outputs are the sum of the skip outputs."""
        total, updated = jnp.zeros((), x.dtype), []
        for block, before in zip(self.blocks(), caches, strict=True):
            cache, (x, skip) = block.step(before, x, t)
            total += skip
            updated.append(cache)
        return updated, total


def _reach(blocks: list[Any]) -> int:
    return sum(block.reach for block in blocks)


def _outputs(found: Any) -> tuple[Sequence, ...]:
    return found if isinstance(found, tuple) else (found,)


def within(parent: nn.Module, child: Any) -> Any:
    """``child``, with its weights right under the ``parent``, where saved models have them."""
    nn.share_scope(parent, child)
    return child
