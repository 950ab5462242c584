"""Weighted averages over the time axis of windows that have gaps.

Time is the first axis, oldest step first, and the windows are the last axis. ``seen`` is 1 where
a value was observed and 0 elsewhere. If that is the same in all windows, it may have one column,
which saves about a third of the work. The functions take NumPy or JAX arrays.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

Steps = Float[Any, "steps #windows"]
Ahead = Float[Any, "leads windows"]
Each = Float[Any, " windows"]
Leads = Int[np.ndarray, " leads"]  # steps ahead, counted from 1

TINY = 1e-4  # beside values whose usual size is 1
_BLOCK = 16
_BOXES = np.array([1, 2, 3, 5, 8, 14, 24, 48, 96, 256, 1024])
_EDGES = np.append(0, _BOXES)


def namespace(array: Any) -> Any:
    """``numpy`` or ``jax.numpy``, whichever ``array`` belongs to."""
    return array.__array_namespace__()


@lru_cache(256)
def fading(steps: int, half_life: float | tuple[float, ...]) -> Float[np.ndarray, "*lives steps"]:
    """Weights that are 1 at the last step and halve every ``half_life`` steps before it."""
    ages = np.arange(steps)[::-1] / np.array(half_life)[..., None]
    weights = (0.5 ** np.minimum(ages, 30)).astype(np.float32)
    weights.setflags(write=False)
    return weights


def stacked(parts: Sequence[Any], shape: tuple[int, ...] | None = None) -> Any:
    """Along a new first axis, each broadcast to ``shape``; by default, to the largest."""
    shape = shape or np.broadcast_shapes(*{part.shape for part in parts})
    xp = next((xp for part in parts if (xp := namespace(part)) is not np), np)
    if xp is not np:
        return xp.stack([xp.broadcast_to(part, shape) for part in parts])
    found = np.empty((len(parts), *shape), np.float32)
    for number, part in enumerate(parts):
        found[number] = part
    return found


def each(work: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    """``map``. In JAX it is ``vmap``, so that ``work`` is compiled once and runs as one kernel."""
    if isinstance(arguments[0][0], np.ndarray) or len(arguments[0]) == 1:
        return list(map(work, *arguments))
    found = jax.vmap(work)(*map(stacked, arguments))
    return [jax.tree.map(itemgetter(number), found) for number in range(len(arguments[0]))]


def total(x: Any, weights: Any) -> Any:
    """The weighted sum over the first axis."""
    if not (isinstance(x, np.ndarray) and isinstance(weights, np.ndarray)):
        return (x * weights).sum(0)
    if weights.shape[-1] == 1 and x.ndim == weights.ndim <= 3:
        return (weights.T.swapaxes(0, -2) @ x.swapaxes(0, -2))[..., 0, :]
    return np.einsum("i...,i...->...", x, weights)


def average(x: Any, weights: Any) -> Any:
    """The weighted mean over the first axis; 0 where there is no weight."""
    return total(x, weights) / (weights.sum(0) + 1e-20)


def recent_average(x: Steps, seen: Steps, half_life: float | tuple[float, ...]) -> Any:
    """The mean of the observed values, with fading weights. Several half-lives give a row each."""
    weights = fading(len(x), half_life)
    summed = (weights * seen[:, 0]) @ x if seen.shape[1] == 1 else weights @ (x * seen)
    return summed / (weights @ seen + 1e-20)


def log_ratio(above: Any, below: Any) -> Any:
    """The logarithm of the ratio of two sizes, either of which may be 0."""
    return namespace(above).log((above + TINY) / (below + TINY))


def side(x: Any) -> Any:
    """The sign, which fades to 0 below ``TINY``. A plain one would turn rounding into -1 or 1."""
    share = namespace(x).clip(x * (1 / TINY), -1, 1)
    return share * share * share


def delayed(x: Any, steps: int) -> Any:
    """``x`` moved later by ``steps``, with zeros before it."""
    xp = namespace(x)
    return xp.concatenate([xp.zeros_like(x[:steps]), x[: max(len(x) - steps, 0)]])


@lru_cache(64)
def _later(size: int, skipped: int) -> Float[np.ndarray, "size size"]:
    return np.tri(size, k=-skipped, dtype=np.float32).T.copy()


def sums_to_end(x: Any) -> Any:
    """The sum from each step to the last, then a 0. Recent sums lose no digits to old values."""
    xp, blocks = namespace(x), len(x) // _BLOCK + 1  # as products, far quicker than `cumsum`
    padding = xp.zeros((blocks * _BLOCK - len(x), *x.shape[1:]), x.dtype)
    within = _later(_BLOCK, 0) @ xp.concatenate([x, padding]).reshape(blocks, _BLOCK, -1)
    within += (_later(blocks, 1) @ within[:, 0])[:, None]
    return within.reshape(-1, *x.shape[1:])[: len(x) + 1]


def solved(
    matrix: Float[Any, "windows n n"], vector: Float[Any, "windows n"]
) -> Float[Any, "windows n"]:
    """For a positive definite ``matrix``. In JAX it is plain elimination, since LAPACK's calls wait
    for XLA's threads, and several at once can wait for ever."""
    if isinstance(matrix, np.ndarray):
        return np.linalg.solve(matrix, vector[..., None])[..., 0]

    def eliminate(n: Any, both: Any) -> Any:
        row = both[:, n] / both[:, n, n, None]
        return (both - both[:, :, n, None] * row[:, None]).at[:, n].set(row)

    def solve(_: Any, vector: Any) -> Any:
        both = jax.numpy.concatenate([matrix, vector[..., None]], -1)
        return jax.lax.fori_loop(0, vector.shape[1], eliminate, both)[..., -1]

    return jax.lax.custom_linear_solve(
        lambda x: (matrix * x[:, None]).sum(-1), vector, solve, symmetric=True
    )


def contiguous(x: Any) -> Any:
    """A transposed array laid out anew, without which NumPy is slow on it."""
    return np.ascontiguousarray(x) if isinstance(x, np.ndarray) else x


def along_steps(x: Any, steps: Any) -> Any:
    """``take_along_axis`` on the first axis, which in NumPy is slower than a flat ``take``."""
    if not isinstance(x, np.ndarray):
        return namespace(x).take_along_axis(x, steps, 0)
    return x.take(steps * np.intp(x[0].size) + np.arange(x[0].size).reshape(x.shape[1:]))


def moving_average(
    x: Float[Any, "steps *cells"], seen: Float[Any, "steps *#cells"], size: int
) -> Float[Any, "steps *cells"]:
    """A centred mean of ``size`` steps, continued to both ends along the recent slope."""
    xp, steps = namespace(x), len(x)
    size, now = min(size, steps), np.arange(steps, dtype=np.int32).reshape(-1, *(1,) * (x.ndim - 1))
    first = steps - (seen * (steps - now).astype(np.float32)).max(0).astype(np.int32)
    low = xp.minimum(xp.maximum(now - size // 2, first), steps - size)
    totals, counts = (sums[:-size] - sums[size:] for sums in map(sums_to_end, (x * seen, seen)))
    means = totals / xp.maximum(counts, 1)
    earliest = along_steps(means, low[:1])
    centred = means[np.clip(now.ravel() - size // 2, 0, steps - size)]
    pairs, weights = seen[size:] * seen[: steps - size], fading(steps - size, 3 * size)
    weights = weights.reshape(-1, *now.shape[1:]) * pairs
    slope = total(x[size:] - x[: steps - size], weights) / (weights.sum(0) + size / 4) / size
    beyond = (now - low).astype(np.float32) - (size - 1) / 2
    return xp.where(low > first, centred, earliest) + slope * beyond


def levels_at(
    x: Steps, seen: Steps, origins: Int[np.ndarray, " origins"], half_lives: Sequence[float]
) -> Float[Any, "origins half_lives windows"]:
    """Fading means of the steps up to and including each origin.

    The weights fall in stairs, so each mean needs only a few differences of a running sum. In a
    gap, the widest stairs take over.
    """
    heights, edges = _stairs(tuple(half_lives)), np.maximum(origins[:, None] + 1 - _EDGES, 0)
    totals, counts = (sums_to_end(v)[edges] for v in (x * seen, seen))
    totals, counts = totals[:, 1:] - totals[:, :-1], counts[:, 1:] - counts[:, :-1]
    filled = (counts > 0.01).astype(np.float32)  # an empty stair holds only rounding
    weight = heights @ (counts * filled) + 1e-20
    if seen.shape[1] == 1:
        return (heights * filled.swapaxes(1, 2) / weight) @ totals
    return heights @ (totals * filled) / weight


@lru_cache(64)
def _stairs(half_lives: tuple[float, ...]) -> Float[np.ndarray, "half_lives stairs"]:
    ages = (_EDGES[:-1] + _BOXES - 1) / 2
    heights = 0.5 ** np.minimum(ages / np.array(half_lives)[:, None], 60) + 1e-4 / _BOXES**3.0
    return heights.astype(np.float32)


def order_statistics(
    x: Float[Any, "steps *cells"], seen: Float[Any, "steps *#cells"], levels: Sequence[float]
) -> Float[Any, "levels *cells"]:
    """The quantiles of the observed values over the first axis; 0 where there is none."""
    xp, count = namespace(x), seen.sum(0)
    ordered = xp.sort(xp.where(seen > 0, x, 1e6), axis=0)
    shares = np.array(levels, np.float32).reshape(-1, *(1,) * count.ndim)
    position = xp.clip(shares * count - 0.5, 0, xp.maximum(count - 1, 0))
    low, high = (along_steps(ordered, to(position).astype(np.int32)) for to in (xp.floor, xp.ceil))
    return (low + (position - xp.floor(position)) * (high - low)) * (count > 0)
