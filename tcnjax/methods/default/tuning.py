"""Tuning the last biases of the pretrained prior on a table's own windows.

Moving its matrices too overfits: on the practice tasks that was worse than not tuning at all.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float, Int

from tcnjax.core.optimizer import make_optimizer
from tcnjax.core.sampling import scale_shares, series_units
from tcnjax.core.windows import windows_at
from tcnjax.data.panel import Panel
from tcnjax.layers.batch import Spec
from tcnjax.methods.default import network
from tcnjax.methods.default.forecasting import (
    seen_in_context,
    views_in_parts,
    without_shared_effects,
)
from tcnjax.methods.default.network import TOP, Weights
from tcnjax.methods.default.views import FARTHEST
from tcnjax.runtime.building import Program
from tcnjax.runtime.compiler import jit

_TUNED = ("top.bias", "output.bias")
_STEPS = 120
_BATCH = 512
_RATE = 8e-3
_CELLS = 12_000
_GROUP = 64
_HEAVIEST = 8
_WORK = 600_000  # steps of context, over all windows and covariates


class HeadInputs(NamedTuple):
    """Cached inputs of the output head, with a row for each lead of each window."""

    hidden: Float[np.ndarray, "cells width"]
    terms: Float[np.ndarray, "cells terms"]
    samples: Float[np.ndarray, "cells samples quantiles"]
    floor: Float[np.ndarray, " cells"]
    target: Float[np.ndarray, " cells"]
    weight: Float[np.ndarray, " cells"]  # turns the loss into one relative to the series' size


def tune(
    weights: Weights, panel: Panel, spec: Spec, ends: Int[np.ndarray, " series"], counts: bool
) -> Weights:
    """The biases of the top, after a few small steps on the values before ``ends``.

    No seed is used, so every member of an ensemble, and a resumed fit, gets the same weights.
    """
    rng, tuned = np.random.default_rng(0), {name: weights[name] for name in _TUNED}
    cells = _draw_cells(rng, weights, panel, replace(spec, origins=1), ends, counts)
    if not len(cells.weight):
        return tuned
    weight = np.minimum(cells.weight, _HEAVIEST * np.median(cells.weight))
    cells = cells._replace(weight=weight / weight.mean())
    optimizer, step = _program()
    state = jax.tree.map(
        lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(optimizer.init, tuned)
    )
    top = jax.device_put({name: weights[name] for name in TOP}, jax.local_devices()[0])
    for number in range(_STEPS):
        rows = rng.integers(len(weight), size=_BATCH)
        rate = _RATE * min((number + 1) / 8, 1) * (1 - number / _STEPS)
        tuned, state = step(
            tuned, top, state, HeadInputs(*(part[rows] for part in cells)), np.float32(rate)
        )
    return jax.device_get(tuned)


@functools.cache
def _program() -> tuple[optax.GradientTransformation, Any]:
    """The optimiser and its step, whose shapes are the same for every table."""
    optimizer = make_optimizer()

    def loss(tuned: Weights, top: Weights, cells: HeadInputs) -> Any:
        with jax.numpy_rank_promotion("allow"):
            return (
                network.pinball(network.top(top | tuned, *cells[:4]), cells.target) * cells.weight
            ).mean()

    def tuning_step(tuned: Weights, top: Weights, state: Any, cells: HeadInputs, rate: Any) -> Any:
        updates, state = optimizer.update(jax.grad(loss)(tuned, top, cells), state, tuned)
        return jax.tree.map(lambda w, u: w + rate * u, tuned, updates), state

    return optimizer, Program(jit(tuning_step, effort=1))


def _draw_cells(
    rng: np.random.Generator,
    weights: Weights,
    panel: Panel,
    spec: Spec,
    ends: Int[np.ndarray, " series"],
    counts: bool,
) -> HeadInputs:
    """Where windows are costly to describe, take fewer, and more leads of each."""
    columns = spec.drivers + min(sum(spec.future_sizes), 12)
    windows = int(np.clip(_WORK / (spec.context + 200) / (1 + 0.7 * columns), 4 * _GROUP, 1280))
    each, units = int(np.clip(_CELLS // windows, 8, 32)), series_units(panel, ends)
    shares = scale_shares(np.sqrt(units) * np.maximum(ends - 1, 0))
    parts = []
    for _ in range(windows // _GROUP * shares.any()):
        series = rng.choice(len(ends), _GROUP, p=shares)
        reach = np.minimum(0.75 * ends[series], 6 * spec.context)
        origins = (ends[series] - 1 - reach * rng.random(_GROUP) ** 1.3).astype(np.int32)
        leads = np.sort(rng.permutation(spec.horizon)[:each]) + 1
        batch = windows_at(
            panel, spec, series, origins, series.astype(np.uint32), ends=ends[series]
        )
        batch = without_shared_effects(weights, batch)[0]
        views = jax.tree.map(lambda *x: np.concatenate(x), *views_in_parts(batch, leads, counts))
        later = spec.context - 1 + leads
        y = batch.y[:, later] + counts * (rng.random(views.base.shape, np.float32) - 0.5)
        usable = batch.scored[:, later] & seen_in_context(batch).any(1)[:, None]
        target = np.clip(y - views.base, -FARTHEST * views.unit, FARTHEST * views.unit) / views.unit
        part = (network.body(weights, views), *views[2:5], target, views.unit / units[series, None])
        parts.append([array[usable] for array in part])
    return HeadInputs(
        *(
            map(np.concatenate, zip(*parts, strict=True))
            if parts
            else [np.zeros(0)] * len(HeadInputs._fields)
        )
    )
