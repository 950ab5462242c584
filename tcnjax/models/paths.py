"""What the models that draw their own sample paths share."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from tcnjax.heads import Head
from tcnjax.layers import noise
from tcnjax.layers.batch import Batch
from tcnjax.layers.scaling import Scale
from tcnjax.uncertainty.levels import LEVELS

_DRAWS_AT_ONCE = 3200  # their state then stays in a CPU's cache


def rows_at_once(paths: int) -> int:
    """How many series to forecast at once, each with ``paths`` paths."""
    return min(max(_DRAWS_AT_ONCE // max(paths, 1), 1), 128)


def for_paths(scale: Scale, paths: int) -> Scale:
    """Each window's scale, as ``[batch, paths]``."""
    return Scale(*(jnp.broadcast_to(part[:, None], (len(part), paths)) for part in scale))


def draw(
    head: Head,
    theta: Float[Array, "batch paths size"],
    each: Scale,
    batch: Batch,
    t: Int[Array, ""],
) -> Float[Array, "batch paths"]:
    """Step ``t`` of each path, from its window's own seed."""
    keys = noise.keys(batch.seeds ^ noise.mix(t.astype(jnp.uint32) + 1))
    return jax.vmap(head.draw)(theta, each, keys)


def knots_of_draws(
    draws: Float[Array, "batch horizon paths"], batch: Batch, whole: bool
) -> Float[Array, "batch horizon knots"]:
    """The quantiles of the draws. Ties between ``whole`` numbers are spread by uniform noise."""
    paths = draws.shape[-1]
    if whole:
        draws += 0.999 * (noise.uniform(batch.seeds, "ties", draws.shape[1:]) - 0.5)
    position = np.clip(np.array(LEVELS) * paths - 0.5, 0, paths - 1)
    ordered = _sorted(draws)
    low, high = (ordered[..., pick(position).astype(int)] for pick in (np.floor, np.ceil))
    return jnp.minimum(low + (position % 1).astype(np.float32)[None, None] * (high - low), high)


@jax.custom_jvp
def _sorted(values: Float[Array, "*cells paths"]) -> Float[Array, "*cells paths"]:
    """Sort as integers, which XLA compares several times faster than floats."""
    kind = jnp.dtype(f"int{8 * values.dtype.itemsize}")

    def flipped(words: Array) -> Array:
        return jnp.where(words < 0, words ^ jnp.iinfo(kind).max, words)

    words = jnp.sort(flipped(jax.lax.bitcast_convert_type(values, kind)), stable=False)
    return jax.lax.bitcast_convert_type(flipped(words), values.dtype)


_sorted.defjvp(partial(jax.jvp, jnp.sort))
