"""The last stage: freeing the prior's mean of its bias on intermittent series that are steady.

The main stage measures a window's error in the size of the demands that the window has seen. So
windows that saw small ones by luck count for more, and the means of a table sum to too much. Here
the true size is known, and is the unit. Only the layer that gives the mean is trained.
"""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from tcnjax import core
from tcnjax.methods.default import network
from tcnjax.methods.default.views import Views, describe

# The seasons, the longest context and the longest lead.
_FREQUENCIES = (((7, 364), 1200, 35), ((52,), 260, 20), ((12,), 120, 12), ((24, 168), 1200, 48))
_SHARES = (0.4, 0.27, 0.27, 0.06)
_SERIES, _LEADS, _BATCH, _RATE = 48, 3, 2048, 3e-3
_KEEPING = 0.25  # the weight of staying as it was on the main stage's examples


class Cells(NamedTuple):
    """The inputs of the mean's layer, and what it should give in the unit of the rates."""

    hidden: Float[Any, "cells width"]
    q: Float[Any, "cells quantiles"]
    floor: Float[Any, " cells"]
    rates: Float[Any, "cells rates"]
    wanted: Float[Any, " cells"]
    weight: Float[Any, " cells"]


def unbiased(
    weights: network.Weights, shard: Path, groups: int, steps: int, seed: int
) -> network.Weights:
    """Train on so many ``groups`` of steady series, and keep the mean of those in ``shard``."""
    rng, own = np.random.default_rng([seed, 2]), {n: weights[n] for n in ("mean", "mean.bias")}
    steady = jax.tree.map(
        lambda *x: np.concatenate(x), *(_steady(rng, weights) for _ in range(groups))
    )
    examples = np.load(shard, mmap_mode="r")
    views = Views(*(np.float32(examples[n]) for n in examples.dtype.names[:6]), None, None, None)
    others = _cells(weights, views, views.floor > -1e4)
    optimizer = optax.adam(optax.linear_schedule(_RATE, 0, steps))

    def deviance(own: network.Weights, cells: Cells) -> Any:
        with jax.numpy_rank_promotion("allow"):
            mean = network.mean(own, *cells[:4]) + 1e-6
        return (cells.weight * (mean - cells.wanted * jnp.log(mean))).mean()

    @core.jit
    def step(own: network.Weights, state: Any, steady: Cells, others: Cells) -> Any:
        grads = jax.grad(lambda own: deviance(own, steady) + _KEEPING * deviance(own, others))(own)
        updates, state = optimizer.update(grads, state)
        return optax.apply_updates(own, updates), state

    def batch(cells: Cells) -> Cells:
        rows = rng.integers(len(cells.weight), size=_BATCH)
        return Cells(*(part[rows] for part in cells))

    state = optimizer.init(own)
    for _ in range(steps):
        own, state = step(own, state, batch(steady), batch(others))
    return weights | jax.device_get(own)


def _cells(
    weights: network.Weights, views: Views, kept: np.ndarray, wanted: Any = None, unit: Any = 1.0
) -> Cells:
    """The intermittent ones among those ``kept``. By default they want the mean that they have."""
    hidden = network.body(weights, views)
    q = network.top(weights, hidden, *views[2:5])
    mean = network.mean(weights, hidden, q, views.floor, views.rates)
    goal = (mean if wanted is None else wanted, unit / np.sqrt(mean + 0.003))
    cells = Cells(hidden, q, views.floor, views.rates, *goal)
    return Cells(*(np.float32(part[kept & (mean < 2)]) for part in cells))


def _steady(rng: np.random.Generator, weights: network.Weights) -> Cells:
    """Series with a fixed chance of a demand, and sizes of one distribution."""
    seasons, longest, horizon = _FREQUENCIES[rng.choice(len(_SHARES), p=_SHARES)]
    shape, counts = (_SERIES, int(_between(rng, 20, longest, ()))), rng.random() < 0.6
    chance, size, skew = (_between(rng, *ends) for ends in ((0.001, 0.7), (1.2, 600), (0.1, 1.4)))
    sizes = size * rng.lognormal(-(skew**2) / 2, skew, shape)
    y = (rng.random(shape) < chance) * (rng.poisson(sizes) if counts else sizes)
    single = counts & (rng.random((_SERIES, 1)) < 0.45)
    y, size = np.float32(np.where(single, rng.poisson(chance, shape), y)), np.where(single, 1, size)
    leads = np.sort(rng.integers(1, horizon + 1, _LEADS))
    known = np.zeros((_SERIES, shape[1] + leads[-1], 0), np.float32)
    views = describe(y, np.ones(shape, bool), known, seasons, leads, counts)
    kept = (counts | y.any(1, keepdims=True)).repeat(_LEADS, 1)  # zeros alone have no size
    return _cells(weights, views, kept, chance * size / views.demand, views.demand / size)


def _between(
    rng: np.random.Generator, low: float, high: float, shape: tuple[int, ...] = (_SERIES, 1)
) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), shape))
