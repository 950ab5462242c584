"""Negative-binomial smoothing with a damped mean (Snyder, Ord and Beaumont, 2012).

A step's mean is a weighted average of a long-run mean, the mean before and the value before. Its
variance is the mean times ``1 + dispersion``. Each series is fitted by maximum likelihood.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from experiments.harness.scoring import Paths

_STEPS, _RATE = 600, 0.05
Each = Float[Any, "series 1"]


class Smoothing(NamedTuple):
    """The parameters of each series."""

    first: Each
    long_run: Each
    memory: Each
    smoothing: Each
    dispersion: Each

    def next_mean(self, mean: Float[Any, "series paths"], y: Float[Any, "series paths"]) -> Any:
        """The mean after a step whose own was ``mean`` and whose value was ``y``."""
        rest = 1 - self.memory - self.smoothing
        return rest * self.long_run + self.memory * mean + self.smoothing * y + 1e-6


def fit(y: Float[np.ndarray, "series steps"]) -> tuple[Smoothing, Each]:
    """The parameters, and the mean of the step after the last."""
    steps = jnp.float32(y.T[..., None])

    def run(free: Float[Array, "6 series 1"]) -> tuple[Array, tuple[Smoothing, Each]]:
        _, memory, smoothing = jax.nn.softmax(free[3:], 0)
        first, long_run, dispersion = jnp.exp(free[:3]) + 1e-3
        model = Smoothing(first, long_run, memory, smoothing, dispersion)
        last, means = jax.lax.scan(lambda mean, y: (model.next_mean(mean, y), mean), first, steps)
        size, odds = means / dispersion[None], dispersion[None]
        likelihood = gammaln(steps + size) - gammaln(size) + steps * jnp.log(odds)
        return ((steps + size) * jnp.log1p(odds) - likelihood).sum(), (model, last)

    optimizer = optax.adam(optax.cosine_decay_schedule(_RATE, _STEPS))

    def step(_: Any, state: Any) -> Any:
        updates, moments = optimizer.update(jax.grad(run, has_aux=True)(state[0])[0], state[1])
        return optax.apply_updates(state[0], updates), moments

    level = np.log(y.mean(1, keepdims=True) + 0.01)
    start = jnp.float32(np.broadcast_arrays(level, level, 0, 0, 2, 0))
    best = jax.lax.fori_loop(0, _STEPS, step, (start, optimizer.init(start)))[0]
    return jax.device_get(run(best)[1])


def sample(
    y: Float[np.ndarray, "series steps"], season: int, horizon: int, paths: int, rng: Any
) -> Paths:
    """Fit, then draw paths. The method has no season."""
    model, mean = fit(y)
    mean, draws = np.repeat(mean, paths, 1).astype(float), []
    for _ in range(horizon):
        draws.append(rng.poisson(rng.gamma(mean / model.dispersion, model.dispersion)))
        mean = model.next_mean(mean, draws[-1])
    return np.stack(draws, -1).astype(float)
