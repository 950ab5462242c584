"""Initialising, training and running a model, as pure functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from tcnjax.batch import Batch
from tcnjax.core.packing import global_norm, is_member, pack
from tcnjax.errors import InputError
from tcnjax.models.base import Model, Variables

Scalar = float | Float[Array, ""]


class TrainState(NamedTuple):
    """What one step hands to the next."""

    step: Int[Array, ""]
    params: Any
    stats: Variables  # the other collections, such as batch-norm statistics
    opt_state: optax.OptState
    average: Any  # a moving average of params, or None

    @property
    def variables(self) -> Variables:
        """What to forecast with: the averaged weights, if there are any."""
        return {"params": self.params if self.average is None else self.average, **self.stats}


class StepInfo(NamedTuple):
    """What a step reports."""

    loss: Float[Array, ""]
    finite: Bool[Array, ""]  # if not, the step was skipped


def init(model: Model, batch: Batch, key: PRNGKeyArray) -> Variables:
    """Fresh variables for windows like ``batch``."""
    return dict(model.init({"params": key, "dropout": key}, batch, method="loss"))


def init_state(
    variables: Variables, optimizer: optax.GradientTransformation, *, average: bool = False
) -> TrainState:
    """The state before the first step."""
    stats = dict(variables)
    params = stats.pop("params")
    averaged = jax.tree.map(jnp.copy, params) if average else None
    return TrainState(jnp.zeros((), jnp.int32), params, stats, optimizer.init(params), averaged)


def loss(model: Model, variables: Variables, batch: Batch) -> tuple[Float[Array, ""], Variables]:
    """The mean loss over the scored values of the whole batch, and the updated statistics."""
    key = jax.random.key(batch.seeds[0])  # for Flax's own dropout, in a user's model
    mutable = [name for name in variables if name != "params"]
    sums, stats = model.apply(
        _cast(variables, batch), batch, method="loss", rngs={"dropout": key}, mutable=mutable
    )
    total, count = jax.lax.psum(sums, batch.data_axis) if batch.data_axis else sums
    return total / jnp.maximum(count, 1), dict(stats)


def train_step(
    model: Model,
    optimizer: optax.GradientTransformation,
    state: TrainState,
    batch: Batch,
    *,
    rate: Scalar = 1.0,
    pull: Scalar = 0.01,
    remat: bool = False,
) -> tuple[TrainState, StepInfo]:
    """One gradient step, skipped if the loss or a gradient is not finite.

    ``rate`` multiplies the optimiser's update, and ``pull`` is the weight of the new parameters
    in their average. Both may be traced. Under ``shard_map`` or ``pmap``, name the axis in
    ``batch.data_axis``. ``remat`` keeps only matrix products for the backward pass.
    """

    def objective(params: Any) -> tuple[Array, Variables]:
        held = {name: jax.lax.stop_gradient(params[name]) for name in model.frozen}
        return loss(model, {"params": {**params, **held}, **state.stats}, batch)

    function: Callable[[Any], tuple[Array, Variables]] = objective
    if remat:
        function = jax.checkpoint(objective, policy=jax.checkpoint_policies.dots_saveable)
    (value, stats), grads = jax.value_and_grad(function, has_aux=True)(state.params)
    grads = _across_devices(grads, batch)
    finite = jnp.isfinite(value + global_norm(pack(grads), batch.member_axis))
    updates, opt_state = optimizer.update(grads, state.opt_state, state.params)
    params = jax.tree.map(lambda p, u: p + rate * u, state.params, updates)
    params = {**params, **{name: state.params[name] for name in model.frozen}}
    average = state.average
    if average is not None:
        pull = jnp.maximum(pull, 1 / (state.step + 1))
        average = jax.tree.map(lambda a, p: a + pull * (p - a), average, params)
    stepped = TrainState(state.step, params, stats, opt_state, average)
    kept = jax.tree.map(lambda new, old: jnp.where(finite, new, old), stepped, state)
    return kept._replace(step=state.step + 1), StepInfo(value, finite)


def forecast(
    model: Model, variables: Variables, batch: Batch
) -> Float[Array, "batch horizon knots"]:
    """The quantiles at ``LEVELS`` from each window's last origin."""
    return model.apply(_cast(variables, batch), _for_forecasting(batch), method="forecast")  # type: ignore[return-value]


def sample_paths(
    model: Model, variables: Variables, batch: Batch
) -> Float[Array, "batch paths horizon"]:
    """An autoregressive model's joint sample paths."""
    if not model.draws:
        raise InputError(f"{type(model).__name__} draws no paths of its own. Use Forecast.paths.")
    return model.apply(_cast(variables, batch), _for_forecasting(batch), method="sample")  # type: ignore[return-value]


def _across_devices(grads: Any, batch: Batch) -> Any:
    """Each device differentiated the same global loss, so the mean of theirs is its gradient."""
    if batch.data_axis:
        grads = jax.lax.pmean(grads, batch.data_axis)
    if (axis := batch.member_axis) is None:
        return grads
    return jax.tree.map_with_path(
        lambda path, g: g / jax.lax.axis_size(axis) if is_member(path) else jax.lax.pmean(g, axis),
        grads,
    )


def _cast(variables: Variables, batch: Batch) -> Variables:
    return {**variables, "params": jax.tree.map(batch.cast, variables["params"])}


def _for_forecasting(batch: Batch) -> Batch:
    return jax.tree.map(jnp.asarray, batch.but(training=False))
