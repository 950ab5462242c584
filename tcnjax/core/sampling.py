"""Drawing training windows at random."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from tcnjax.core.windows import windows_at
from tcnjax.data import ragged
from tcnjax.data.panel import Panel
from tcnjax.layers import noise
from tcnjax.layers.batch import Batch, Spec

_EVEN_SHARE = 0.1
_LARGEST_SHARE = 0.05
_OUTLIER = 1e6


class Sampler(NamedTuple):
    """Which windows training may draw, and how often. ``make_sampler`` makes it.

    Example:
        >>> isinstance(core.make_sampler(panel), core.Sampler)
        True
    """

    thresholds: UInt32[Any, " series"]  # the cumulative probability, out of 2**32
    ends: Int[Any, " series"]  # steps from here on are hidden
    unit: Float[Any, " series"]  # the mean |y| before that


def series_units(panel: Panel, ends: Int[np.ndarray, " series"]) -> Float[np.ndarray, " series"]:
    """Each series' mean |y| before its last step under ``ends``; positive."""
    return panel.level[np.minimum(panel.offsets + np.maximum(ends - 1, 0), len(panel.level) - 1)]


def scale_shares(sizes: Float[np.ndarray, " series"]) -> Float[np.ndarray, " series"]:
    """Shares in proportion to ``sizes``, with a cap so that huge series do not take them all."""
    live = sizes > 0
    if not live.any():
        return np.zeros(len(sizes))
    usual = np.median(sizes[live])
    shares = np.where(sizes > _OUTLIER * usual, usual, sizes).astype(float)
    cap = max(_LARGEST_SHARE, 2 / live.sum())
    for _ in range(50):
        shares = np.minimum(shares / shares.sum(), cap)
    return (1 - _EVEN_SHARE) * shares / shares.sum() + _EVEN_SHARE * live / live.sum()


def make_sampler(
    panel: Panel,
    ends: Int[np.ndarray, " series"] | None = None,
    *,
    power: float = 1.0,
    capped: bool = True,
) -> Sampler:
    """Decide how often each series is drawn. Call it once, outside ``jit``.

    Args:
        panel: The data, as NumPy arrays.
        ends: For each series, the step from which values are hidden. Default: none are.
        power: A series is drawn in proportion to its length, and to its scale to this power.
            Default: 1.
        capped: Give no series over 5% of the draws, and spread a tenth of them evenly. If not,
            the scale is DeepAR's: 1 plus the mean absolute value. Default: yes.

    Returns:
        A ``Sampler``.

    Example:
        >>> core.make_sampler(panel, panel.lengths - 7).ends.tolist()
        [56, 56, 56, 56, 56, 56]
    """
    ends = panel.lengths if ends is None else ends
    unit = series_units(panel, ends)
    values = np.minimum(ragged.sums(panel.scored[: panel.extents.sum()], panel.extents), ends)
    shares = scale_shares(unit**power * values) if capped else (1.0 + unit) ** power * values
    total = np.cumsum(shares if power else values, dtype=float)
    thresholds = total / max(total[-1], 1e-30) * (2**32 - 1)
    return Sampler(thresholds.astype(np.uint32), ends.astype(np.int32), unit)


def draw_batch(
    panel: Panel,
    sampler: Sampler,
    spec: Spec,
    key: PRNGKeyArray,
    size: int,
    *,
    id_dropout: float = 0.0,
    recency: float = 0.0,
    shard: tuple[Any, int] = (0, 1),
) -> Batch:
    """Draw random training windows. A window may start before its series, or end after it.

    Args:
        panel: The data.
        sampler: From ``make_sampler``.
        spec: The shape of a window.
        key: A JAX random key.
        size: The number of windows.
        id_dropout: How often an id or a static category is hidden. Default: 0.
        recency: An origin's chance grows as its position to this power. Default: 0.
        shard: ``(index, count)`` gives that part of the same windows. Default: all of them.

    Returns:
        A ``Batch``, in training mode.

    Example:
        >>> core.draw_batch(panel, core.make_sampler(panel), spec, key, 8).y.shape
        (8, 35)
    """
    index, count = shard
    each = -(-size // count)
    rows = index * each + jnp.arange(each)
    panel, sampler = jax.tree.map(jnp.asarray, (panel, sampler))
    words = jax.random.key_data(key)
    seeds = noise.mix(noise.mix(rows.astype(jnp.uint32) + words[0]) ^ words[-1])
    series = jnp.searchsorted(sampler.thresholds, jnp.maximum(noise.bits(seeds, "series"), 1))
    series = jnp.minimum(series, len(sampler.ends) - 1)
    ends = sampler.ends[series]
    batch = windows_at(
        panel, spec, series, _last_origins(seeds, ends, spec, recency), seeds,
        ends=ends, unit=jnp.where(rows < size, sampler.unit[series], 0),
    )  # fmt: skip
    hidden = noise.uniform(seeds, "ids", batch.static_codes.shape[1:]) < id_dropout
    return batch.but(static_codes=jnp.where(hidden, 0, batch.static_codes), training=True)


def _last_origins(seeds: Array, ends: Int[Array, " batch"], spec: Spec, recency: float) -> Array:
    """Place the middle of the origins at random, then keep them all within the series."""
    span = (spec.origins - 1) * spec.stride
    middle = (noise.uniform(seeds, "origin") ** (1 / (1 + recency)) * ends).astype(jnp.int32)
    phase = (noise.uniform(seeds, "phase") * spec.stride).astype(jnp.int32)
    latest = jnp.maximum(middle + span // 2, span + phase)
    return jnp.maximum(jnp.minimum(latest, ends - 1 - phase), 0)
