"""The Kalman filter for a state-space model with one value a step.

The value of step t is ``reading @ state + offset`` plus Gaussian noise of variance ``noise``. The
state then becomes ``transition @ state`` plus ``innovation`` times one standard normal number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Transition = Float[np.ndarray, "state state"] | None  # None leaves the state as it is


class Belief(NamedTuple):
    """A Gaussian over the state. Paths differ in their means alone."""

    mean: Float[Array, "batch paths state"]
    covariance: Float[Array, "batch state state"]


class System(NamedTuple):
    """The model's coefficients at one step or, along a first axis, at each."""

    reading: Float[Array, "*steps state"]
    offset: Float[Array, "*steps batch"]
    noise: Float[Array, "*steps batch"]
    innovation: Float[Array, "*steps batch state"]


class Prediction(NamedTuple):
    """The distribution of a step's value, given the earlier ones."""

    mean: Float[Array, "*steps batch paths"]
    variance: Float[Array, "*steps batch 1"]


def predict(belief: Belief, now: System) -> Prediction:
    """What ``belief`` says of this step's value."""
    reading = now.reading[None, None]
    unsure = (_with_value(belief, now) * reading[0]).sum(-1)
    mean = (belief.mean * reading).sum(-1) + now.offset[:, None]
    return Prediction(mean, (jnp.maximum(unsure, 0) + now.noise)[:, None])


def advance(
    belief: Belief,
    now: System,
    y: Float[Array, "batch paths"],
    observed: Bool[Array, " batch"],
    transition: Transition = None,
) -> Belief:
    """Condition on ``y`` where it is ``observed``, and go on to the next step."""
    expected, shared = predict(belief, now), _with_value(belief, now)
    precision = jnp.where(observed[:, None], 1 / expected.variance, 0)
    mean = belief.mean + (precision * (y - expected.mean))[..., None] * shared[:, None]
    covariance = belief.covariance - precision[..., None] * _outer(shared)
    if transition is not None:
        mean = jnp.einsum("ij,bpj->bpi", transition, mean, precision="highest")
        covariance = jnp.einsum(
            "ij,bjk,lk->bil", transition, covariance, transition, precision="highest"
        )
    return Belief(mean, covariance + _outer(now.innovation))


def run_filter(
    prior: Belief,
    system: System,
    y: Float[Array, "steps batch paths"],
    observed: Bool[Array, "steps batch"],
    transition: Transition = None,
    unroll: int = 1,
) -> tuple[Belief, Prediction]:
    """The belief after the last step, and each step's prediction from the steps before it."""

    def step(belief: Belief, given: tuple[System, Array, Array]) -> tuple[Belief, Prediction]:
        return advance(belief, *given, transition), predict(belief, given[0])

    return jax.lax.scan(step, prior, (system, y, observed), unroll=unroll)


def _with_value(belief: Belief, now: System) -> Float[Array, "batch state"]:
    """The covariance of the state with the value. An accelerator would round a matrix product."""
    return (belief.covariance * now.reading[None, None]).sum(-1)


def _outer(x: Float[Array, "batch state"]) -> Float[Array, "batch state state"]:
    return x[:, :, None] * x[:, None]
