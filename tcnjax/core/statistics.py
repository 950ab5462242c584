"""Batch-norm statistics for weights that training never ran, such as a moving average."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tcnjax.core.step import loss
from tcnjax.layers.batch import Batch
from tcnjax.models.base import Model, Variables

STATISTICS = "batch_stats"  # Flax's name for the collection
_FAR = 2.0**80  # beside this, any statistic is lost in rounding


def batch_statistics(model: Model, variables: Variables, batches: Sequence[Batch]) -> Variables:
    """Measure the batch-norm statistics of a model's weights afresh.

    Those in a ``TrainState`` belong to its raw weights. Call this before forecasting with
    averaged ones.

    Args:
        model: A configured model.
        variables: Its variables, such as ``TrainState.variables``.
        batches: Training batches. Their statistics are averaged.

    Returns:
        The variables with the new statistics, or as they were if the model has none.

    Example:
        >>> list(core.batch_statistics(network, variables, [batch]))
        ['params']
    """
    for count, batch in enumerate(batches if STATISTICS in variables else (), 1):
        variables = {**variables, STATISTICS: toward_batch(model, variables, batch, 1 / count)}
    return variables


def toward_batch(
    model: Model, variables: Variables, batch: Batch, share: float | Float[Array, ""]
) -> Variables:
    """The statistics, moved by ``share`` of the way to those of ``batch``.

    A layer only tells ``momentum * old + (1 - momentum) * batch's``. Its momentum shows when the
    old value is huge, and then the batch's own statistic can be solved for.
    """
    old = variables[STATISTICS]

    def after(stats: Variables) -> Variables:
        return loss(model, {**variables, STATISTICS: stats}, batch)[1][STATISTICS]

    def moved(old: Array, new: Array, far: Array) -> Array:
        solved = old + share * (new - old) / (1 - far / _FAR)
        return jnp.where(jnp.isfinite(solved), solved, old)

    return jax.tree.map(moved, old, after(old), after(jax.tree.map(lambda x: x + _FAR, old)))
