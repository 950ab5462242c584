"""Training the prior's network on stored examples, with a checkpoint to resume from."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import serialization

from experiments.pretraining.examples import Examples
from experiments.pretraining.starting import random_weights
from tcnjax import core
from tcnjax.io.places import new_file
from tcnjax.methods.default import network
from tcnjax.methods.default.views import QUANTILES, Views

WIDTH, _MEAN_WEIGHT = 160, 0.3
_RATE, _LATER_RATE = 3e-3, 1e-3  # from random weights, and from trained ones
_SHARDS_IN_A_BATCH, _WINDOWS_EACH, _SAVE_EVERY = 8, 40, 500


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


def train(
    files: Sequence[Path], steps: int, seed: int, checkpoint: Path, start: network.Weights | None
) -> network.Weights:
    """Run Muon with a rate that falls to 0. A step's batch depends on its number alone."""
    shards = [np.load(file, mmap_mode="r") for file in files]

    def batch(number: int) -> Examples:
        rng, parts = np.random.default_rng([seed, 1, number]), []
        for shard in rng.integers(len(shards), size=_SHARDS_IN_A_BATCH):
            parts.append(shards[shard][rng.integers(len(shards[shard]), size=_WINDOWS_EACH)])
        windows = np.concatenate(parts)
        return [windows[field] for field in windows.dtype.names or ()]

    def rate(number: Any) -> Any:
        return (
            (_LATER_RATE if start else _RATE)
            * jnp.minimum((number + 1) / 100, 1)
            * (1 - number / steps)
        )

    muon = optax.contrib.muon(rate, consistent_rms=0.2, weight_decay=0.03, beta=0.92, ns_steps=4)
    optimizer = optax.chain(optax.clip_by_global_norm(0.3), muon)

    @core.jit
    def step(weights: network.Weights, state: Any, batch: Examples) -> Any:
        (_, plain), grads = jax.value_and_grad(loss, has_aux=True)(weights, batch)
        updates, state = optimizer.update(grads, state, weights)
        return optax.apply_updates(weights, updates), state, plain

    weights = start or random_weights(np.random.default_rng(seed), _views(batch(0)), WIDTH)
    done, state, losses = 0, optimizer.init(weights), []
    if checkpoint.exists():
        done, weights, state = serialization.from_bytes(
            (0, weights, state), checkpoint.read_bytes()
        )
    for number in range(done + 1, steps + 1):
        weights, state, value = step(weights, state, batch(number))
        losses.append(float(value))
        if number % _SAVE_EVERY == 0 or number == steps:
            with new_file(checkpoint) as draft:
                draft.write_bytes(serialization.to_bytes((number, weights, state)))
            print(f"Step {number:,}: loss {np.mean(losses[-_SAVE_EVERY:]):.4f}", flush=True)
    return jax.device_get(weights)
