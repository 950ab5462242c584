"""Training the prior's network on stored examples, with a checkpoint to resume from."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import serialization
from jaxtyping import Float

from experiments.pretraining.examples import Examples
from experiments.pretraining.starting import random_weights
from tcnjax import core
from tcnjax.io.places import new_file
from tcnjax.methods.default import network
from tcnjax.methods.default.views import QUANTILES, Views

WIDTH, _MEAN_WEIGHT = 160, 0.3
_RATE = 1.5e-3
_MEMORY = (
    0.7  # of weight decay, in passes over the examples. With a long one, it learns their noise
)
_BATCH, _SAVE_EVERY = 1024, 2000
Rows = Float[jax.Array, "windows numbers"]  # a window's fields, one after another


def _views(batch: Examples) -> Views:
    return Views(*(array.astype(np.float32) for array in batch[:6]), None, None, None)


def loss(weights: network.Weights, batch: Examples) -> tuple[jax.Array, jax.Array]:
    """What is trained on, and the plain pinball loss to report.

    The pinball loss is divided by the forecast's own width, so that wild windows do not drown the
    rest. The mean has the Poisson deviance, whose gradient is 0 at the true mean of any
    distribution, divided by the forecast's own deviation.
    """
    views, fixed = _views(batch), jax.lax.stop_gradient
    target, demand = (array.astype(np.float32) for array in batch[6:])
    with jax.numpy_rank_promotion("allow"):
        hidden = network.body(weights, views)
        q = network.top(weights, hidden, *views[2:5])
        losses = network.pinball(q, target)
        mean = network.mean(weights, hidden, fixed(q), views.floor, views.rates) + 1e-6
    low, middle, high, top = (fixed(q[..., QUANTILES.index(n)]) for n in (0.025, 0.5, 0.975, 0.999))
    width = 0.5 + jnp.maximum((high - low) / 5, (top - middle) / 25)
    base, unit = views.rates[..., 0], views.rates[..., 1]
    largest = jnp.maximum(base + unit * top, 1)
    deviation = jnp.sqrt((fixed(mean) + 0.003) * largest)
    deviance = (mean - jnp.minimum(demand, 5 * largest) * jnp.log(mean)) / deviation
    intermittent = (views.floor > -1e4) & (base + unit * low < 0.3)
    return (losses / width + _MEAN_WEIGHT * intermittent * deviance).mean(), losses.mean()


def on_device(files: Sequence[Path]) -> Rows:
    """All examples, copied a file at a time, so that they are never held twice."""
    shards = [np.load(file, mmap_mode="r") for file in files]
    ends = np.cumsum([0, *map(len, shards)])
    rows = jnp.zeros((ends[-1], shards[0].itemsize // 2), np.float16)
    fill = jax.jit(partial(jax.lax.dynamic_update_slice_in_dim, axis=0), donate_argnums=0)
    for first, shard in zip(ends, shards, strict=False):
        rows = fill(rows, shard.view(np.float16).reshape(len(shard), -1), first).block_until_ready()
    return rows


def fields_of(rows: Rows, record: np.dtype) -> Examples:
    shapes = [record[name].shape for name in record.names or ()]
    parts = jnp.split(rows, np.cumsum(list(map(math.prod, shapes)))[:-1], 1)
    return [part.reshape(-1, *shape) for part, shape in zip(parts, shapes, strict=True)]


def train(
    files: Sequence[Path], steps: int, seed: int, checkpoint: Path, start: network.Weights | None
) -> network.Weights:
    """Run Muon with a rate that falls to 0. A step's batch depends on its number alone."""
    rows, record = on_device(files), np.load(files[0], mmap_mode="r").dtype

    def rate(number: Any) -> Any:
        warm = jnp.minimum((number + 1) / 100, 1)
        return _RATE * warm * (1 - number / steps)

    decay = _BATCH / (_RATE * _MEMORY * max(len(rows), 100 * _BATCH))
    muon = optax.contrib.muon(rate, consistent_rms=0.2, weight_decay=decay, beta=0.92, ns_steps=4)
    optimizer = optax.chain(optax.clip_by_global_norm(0.3), muon)

    @core.jit
    def advance(weights: network.Weights, state: Any, rows: Rows, first: Any, last: Any) -> Any:
        def step(number: Any, carried: Any) -> Any:
            (weights, state, total), key = carried, jax.random.fold_in(jax.random.key(seed), number)
            batch = fields_of(rows[jax.random.randint(key, (_BATCH,), 0, len(rows))], record)
            (_, plain), grads = jax.value_and_grad(loss, has_aux=True)(weights, batch)
            updates, state = optimizer.update(grads, state, weights)
            return optax.apply_updates(weights, updates), state, total + plain / (last - first)

        return jax.lax.fori_loop(first, last, step, (weights, state, 0.0))

    views = _views(fields_of(rows[:1], record))
    weights = start or random_weights(np.random.default_rng(seed), views, WIDTH)
    done, state = 0, optimizer.init(weights)
    if checkpoint.exists():
        done, weights, state = serialization.from_bytes(
            (0, weights, state), checkpoint.read_bytes()
        )
    for first in range(done, steps, _SAVE_EVERY):
        last = min(first + _SAVE_EVERY, steps)
        weights, state, value = advance(weights, state, rows, first, last)
        with new_file(checkpoint) as draft:
            draft.write_bytes(serialization.to_bytes((last, weights, state)))
        print(f"Step {last:,}: loss {value:.4f}", flush=True)
    return jax.device_get(weights)
