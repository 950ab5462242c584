"""Initialising, training and running a model, as pure functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from tcnjax.core.packing import global_norm, is_member, pack, unpack
from tcnjax.core.sowing import with_latest
from tcnjax.errors import InputError, check_whole
from tcnjax.layers.batch import Batch
from tcnjax.layers.forms import in_reverse_mode
from tcnjax.layers.noise import streams
from tcnjax.models.base import Model, Variables, overlaid

Scalar = float | Float[Array, ""]


class TrainState(NamedTuple):
    """What one training step hands to the next. It is a pytree.

    Args:
        step: The number of steps so far.
        params: The weights.
        stats: The other Flax collections: batch-norm statistics, or what the last step has sown.
        opt_state: The optimiser's state.
        average: A moving average of the weights, or None.

    Example:
        >>> list(core.init_state(variables, optax.sgd(0.1)).variables)
        ['params']
    """

    step: Int[Array, ""]
    params: Any
    stats: Variables  # the other collections, such as batch-norm statistics
    opt_state: optax.OptState
    average: Any  # a moving average of params, or None

    @property
    def variables(self) -> Variables:
        """The variables to forecast with. They hold the averaged weights, if there are any.

        With batch norm, those need statistics of their own: see ``batch_statistics``.
        """
        return {"params": self.params if self.average is None else self.average, **self.stats}


class StepInfo(NamedTuple):
    """What a training step reports.

    Args:
        loss: The batch's loss before the step.
        finite: Whether the loss and its gradient were finite. If not, the step was skipped.
        gradient_norm: The norm of the gradient, before any clipping.

    Example:
        >>> loss, finite, gradient_norm = core.StepInfo(0.5, True, 2.0)
    """

    loss: Float[Any, "..."]
    finite: Bool[Any, "..."]
    gradient_norm: Float[Any, "..."]


def init(model: Model, batch: Batch, key: PRNGKeyArray) -> Variables:
    """Make a model's initial variables: random ones, or those that the model brings.

    Args:
        model: A configured model, from ``prepare``.
        batch: Windows of the shape that it will get.
        key: A JAX random key.

    Returns:
        The Flax variables.

    Raises:
        InputError: The model has no head yet.

    Example:
        >>> list(core.jit(partial(core.init, network))(batch, key))
        ['params']
    """
    fresh = model.init({"params": key, "dropout": key}, batch, method="loss")
    return overlaid({"params": {}, **fresh}, model.starting_weights() or {})


def init_state(
    variables: Variables, optimizer: optax.GradientTransformation, *, average: bool = False
) -> TrainState:
    """Make the training state before the first step.

    Args:
        variables: From ``init``.
        optimizer: Any optax optimiser.
        average: Also keep a moving average of the weights. Default: no.

    Returns:
        A ``TrainState``.

    Example:
        >>> int(core.init_state(variables, optax.sgd(0.1)).step)
        0
    """
    stats = dict(variables)
    params = stats.pop("params")
    averaged = jax.tree.map(jnp.copy, params) if average else None
    return TrainState(jnp.zeros((), jnp.int32), params, stats, optimizer.init(params), averaged)


def loss(model: Model, variables: Variables, batch: Batch) -> tuple[Float[Array, ""], Variables]:
    """Compute the mean loss over the scored values of a batch.

    Args:
        model: A configured model.
        variables: Its variables.
        batch: The windows. If it names a ``data_axis``, the mean is over all its parts.

    Returns:
        The loss, and the updated batch-norm statistics.

    Example:
        >>> value, stats = core.jit(partial(core.loss, network))(variables, batch)
        >>> value.shape, stats
        ((), {})
    """
    sums, stats = _loss_sums(model, variables, batch)
    total, count = _over_devices(sums, batch)
    return total / count, stats


def _loss_sums(
    model: Model, variables: Variables, batch: Batch
) -> tuple[tuple[Float[Array, ""], Float[Array, ""]], Variables]:
    """The total loss and the count of scored values on this device, and the new statistics."""
    mutable = [name for name in variables if name != "params"]
    sums, stats = model.apply(
        _cast(variables, batch), batch, method="loss", rngs=streams(batch.seeds[0]), mutable=mutable
    )
    return sums, with_latest(variables, dict(stats))


def _over_devices(
    sums: tuple[Float[Array, ""], Float[Array, ""]], batch: Batch
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The whole batch's total loss and count, which is at least 1."""
    total, count = jax.lax.psum(sums, batch.data_axis) if batch.data_axis else sums
    return total, jnp.maximum(count, 1)


def train_step(
    model: Model,
    optimizer: optax.GradientTransformation,
    state: TrainState,
    batch: Batch,
    *,
    rate: Scalar = 1.0,
    pull: Scalar = 0.01,
    remat: bool = False,
    parts: int = 1,
) -> tuple[TrainState, StepInfo]:
    """Take one gradient step. It is skipped if the loss or a gradient is not finite.

    Args:
        model: A configured model.
        optimizer: The optax optimiser that ``state`` was made for. It is also given ``value``,
            ``grad`` and ``value_fn``, which line searches and plateau rules need.
        state: The state before the step.
        batch: The windows. Under ``shard_map`` or ``pmap``, name the axis in ``data_axis``.
        rate: A factor on the optimiser's update, which may be traced. Default: 1.
        pull: The share of the new weights in their moving average. Default: 0.01.
        remat: Keep only matrix products for the backward pass, to save memory. Default: no.
        parts: Add up the gradient over so many equal parts of the batch, in turn, to save memory.
            The step is the same, unless the loss compares windows. Default: 1.

    Returns:
        The next ``TrainState``, and a ``StepInfo``.

    Raises:
        InputError: The parts do not divide the batch, or the model has batch statistics.

    Example:
        >>> step = core.jit(partial(core.train_step, network, optax.sgd(0.1)))
        >>> state, info = step(core.init_state(variables, optax.sgd(0.1)), batch)
        >>> int(state.step), bool(info.finite)
        (1, True)
    """
    frozen = model.frozen_parameters

    def gradient(function: Callable[..., Any], batch: Batch) -> Any:
        def objective(params: Any) -> Any:
            held = {name: jax.lax.stop_gradient(params[name]) for name in frozen}
            return function(model, {"params": {**params, **held}, **state.stats}, batch)

        policy = jax.checkpoint_policies.dots_saveable
        kept = jax.checkpoint(objective, policy=policy) if remat else objective
        with in_reverse_mode(remat):
            return jax.value_and_grad(kept, has_aux=True)(state.params)

    def value_fn(params: Any) -> Float[Array, ""]:
        return loss(model, {"params": params, **state.stats}, batch)[0]

    with jax.named_scope("gradient"):
        if parts == 1:
            (value, stats), grads = gradient(loss, batch)
        else:
            (value, grads), stats = _in_parts(gradient, state, batch, parts), state.stats
        grads = _across_devices(grads, batch)
    norm = global_norm(pack(grads), batch.member_axis)
    finite = jnp.isfinite(value + norm)
    with jax.named_scope("optimizer"):
        updates, opt_state = optax.with_extra_args_support(optimizer).update(
            grads, state.opt_state, state.params, value=value, grad=grads, value_fn=value_fn
        )
    updates = {**updates, **{name: optax.tree.zeros_like(updates[name]) for name in frozen}}
    average = state.average and pack(state.average)
    before = state._replace(params=pack(state.params), average=average)
    params = jax.tree.map(lambda p, u: p + rate * u, before.params, pack(updates))
    if average:
        pull = jnp.maximum(pull, 1 / (state.step + 1))
        average = jax.tree.map(lambda a, p: a + pull * (p - a), average, params)
    stepped = TrainState(state.step, params, stats, opt_state, average)
    # With a select, XLA would fuse the whole update into the copy of each array.
    kept = jax.lax.cond(finite, lambda: stepped, lambda: before)
    params, average = (x and unpack(x, state.params) for x in (kept.params, kept.average))
    after = kept._replace(step=state.step + 1, params=params, average=average)
    return after, StepInfo(value, finite, norm)


def forecast(
    model: Model, variables: Variables, batch: Batch
) -> Float[Array, "batch horizon knots"]:
    """Forecast the quantiles at ``LEVELS`` from each window's last origin.

    Args:
        model: A configured model.
        variables: Its variables.
        batch: The windows. Their values after the origin are not looked at.

    Returns:
        An array ``[batch, horizon, 27]``, not yet rounded or clipped at 0.

    Example:
        >>> core.jit(partial(core.forecast, network))(variables, batch).shape
        (8, 7, 27)
    """
    return _forecasting(model, variables, batch, "forecast")


def sample_paths(
    model: Model, variables: Variables, batch: Batch
) -> Float[Array, "batch paths horizon"]:
    """Draw an autoregressive model's sample paths, each window's from its own seed.

    Args:
        model: A configured model.
        variables: Its variables.
        batch: The windows.

    Returns:
        An array ``[batch, paths, horizon]``.

    Raises:
        InputError: The model draws no paths of its own.

    Example:
        >>> deepar = tj.DeepAR(hidden=4, layers=1, head=tj.Gaussian(), paths=10)
        >>> core.jit(lambda b: core.sample_paths(deepar, core.init(deepar, b, key), b))(batch).shape
        (8, 10, 7)
    """
    if not model.draws:
        raise InputError(f"{type(model).__name__} draws no paths of its own. Use Forecast.paths.")
    return _forecasting(model, variables, batch, "sample")


def _in_parts(
    gradient: Callable[..., Any], state: TrainState, batch: Batch, parts: int
) -> tuple[Float[Array, ""], Any]:
    """What ``gradient`` gives for the whole batch's ``loss``, from one part at a time."""
    check_whole("parts", parts, 1)
    if state.stats:
        raise InputError("A model with batch statistics needs its whole batch. Use parts=1.")
    if (size := len(batch.y)) % parts:
        raise InputError(f"{parts} parts do not divide a batch of {size} windows.")

    def add(sums: Any, part: Batch) -> tuple[Any, None]:
        found = gradient(lambda *given: _loss_sums(*given)[0], part)
        return jax.tree.map(jnp.add, sums, found), None

    split = jax.tree.map(lambda x: x.reshape(parts, size // parts, *x.shape[1:]), batch)
    zeros = ((jnp.zeros(()), jnp.zeros(())), optax.tree.zeros_like(state.params))
    (sums, grads), _ = jax.lax.scan(add, zeros, split)
    total, count = _over_devices(sums, batch)
    devices = jax.lax.axis_size(batch.data_axis) if batch.data_axis else 1
    return total / count, optax.tree.scale(devices / count, grads)


def _across_devices(grads: Any, batch: Batch) -> Any:
    """Average the gradients over the devices, each of which differentiated the same loss."""
    if batch.data_axis:
        grads = jax.lax.pmean(grads, batch.data_axis)
    if (axis := batch.member_axis) is None:
        return grads
    return jax.tree.map_with_path(
        lambda path, g: g / jax.lax.axis_size(axis) if is_member(path) else jax.lax.pmean(g, axis),
        grads,
    )


def _cast(variables: Variables, batch: Batch) -> Variables:
    return {**variables, "params": jax.tree.map(batch.cast, variables.get("params", {}))}


def _forecasting(model: Model, variables: Variables, batch: Batch, method: str) -> Any:
    batch = jax.tree.map(jnp.asarray, batch.but(training=False))
    return model.apply(_cast(variables, batch), batch, method=method, rngs=streams(batch.seeds[0]))
