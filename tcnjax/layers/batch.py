"""What a model is given: a batch of windows, and their fixed description."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32


@dataclass(frozen=True)
class Spec:
    """The shape of a window. It is hashable, so it can be a static argument of ``jit``.

    Args:
        horizon: Steps that each origin forecasts.
        context: Steps that each origin sees.
        origins: Forecast origins in a window. Default: 1.
        stride: Steps between them. Default: 1.
        lookahead: Steps beyond the horizon that have calendar features. Default: 0.
        seasons: The lengths of the seasons. Default: none.
        counts: Whether the values are small counts. Default: no.
        drivers: How many known features, at the end, are holidays, events or the user's future
            covariates. Default: 0.
        static_sizes: The number of ids, then of categories in each static column. Default: 1 id.
        past_sizes: The same for the past covariates. Default: none.
        future_sizes: The same for the future covariates. Default: none.
        dtype: The type that the network computes in. Default: float32.
        unroll: Time steps in each turn of a loop over time. Default: 1.
        past_leads: For each numeric past covariate: the steps by which it leads the target, or 0,
            and the steps to average it over. Default: none.

    Example:
        >>> core.Spec(horizon=7, context=28, origins=3, stride=2).history
        32
    """

    horizon: int
    context: int
    origins: int = 1
    stride: int = 1
    lookahead: int = 0
    seasons: tuple[int, ...] = ()
    counts: bool = False
    drivers: int = 0  # how many known features, at the end, are holidays, events or the user's
    static_sizes: tuple[int, ...] = (1,)  # the number of categories in each column of codes
    past_sizes: tuple[int, ...] = ()
    future_sizes: tuple[int, ...] = ()
    dtype: str = "float32"
    unroll: int = 1
    past_leads: tuple[tuple[int, int], ...] = ()

    @property
    def history(self) -> int:
        """The steps of a window that precede its last origin."""
        return self.context + (self.origins - 1) * self.stride


@struct.dataclass
class Batch:
    """Windows of several series, in the data's own units. It is a pytree.

    Args:
        y: The target over the history and the horizon; 0 where it is hidden.
        observed: Where the network may see ``y``.
        scored: Where ``y`` counts in the loss.
        level: At each step, the series' mean absolute value before it.
        past: The numeric past covariates, over the history.
        past_codes: The categorical ones, counted from 1; 0 is unknown.
        known: The series' age, the calendar and the numeric future covariates, over the history,
            the horizon and the lookahead.
        known_codes: The categorical future covariates.
        static: The numeric static covariates.
        static_codes: The id, then the categorical static covariates.
        moments: The mean and deviation of the series' training data.
        unit: The size that a window's errors are measured in; 0 for a padding row.
        seeds: The source of all of a window's randomness, whichever device it is on.
        dropout: A factor on the dropout rates.
        spec: The shape of the windows.
        training: Whether dropout and batch statistics apply. Default: no.
        data_axis: The name of the mapped axis that the batch is split over. Default: none.
        member_axis: The name of the axis that a model's members are split over. Default: none.
        precomputed: Any arrays that a loop of your own hands to its model. Default: none.
        hours: When each step of the history and the horizon begins, in hours since 1970 on the
            local clock, for a model that reads them. Default: none.

    Example:
        >>> batch.y.shape == (8, spec.context + spec.horizon)
        True
    """

    y: Float[Array, "batch steps"]
    observed: Bool[Array, "batch steps"]
    scored: Bool[Array, "batch steps"]
    level: Float[Array, "batch steps"]
    past: Float[Array, "batch history past"]
    past_codes: Int[Array, "batch history past_categories"]
    known: Float[Array, "batch reach known"]
    known_codes: Int[Array, "batch reach future_categories"]
    static: Float[Array, "batch static"]
    static_codes: Int[Array, "batch static_categories"]
    moments: Float[Array, "batch 2"]
    unit: Float[Array, " batch"]  # what a window's errors are measured in; 0 for a padding row
    seeds: UInt32[Array, " batch"]  # all of a window's randomness, whichever device it is on
    dropout: Float[Array, " batch"]  # multiplies dropout rates; a value, so it needs no compiling
    spec: Spec = struct.field(pytree_node=False)
    training: bool = struct.field(pytree_node=False, default=False)
    data_axis: str | None = struct.field(pytree_node=False, default=None)
    member_axis: str | None = struct.field(pytree_node=False, default=None)
    precomputed: Any = None
    hours: Int[Array, "batch steps"] | None = None

    def but(self, **changes: object) -> "Batch":
        """Return a copy with the fields in ``changes`` replaced.

        Example:
            >>> batch.but(training=False).training
            False
        """
        return self.replace(**changes)  # type: ignore[attr-defined]

    def without_targets(self) -> "Batch":
        """The batch with ``y`` and its masks cut off at the last origin."""
        end = self.spec.history
        cut = {name: getattr(self, name)[:, :end] for name in ("y", "observed", "scored")}
        return self.but(**cut, level=self.level[:, : end + 1])

    def cast(self, values: ArrayLike) -> Array:
        """Return ``values`` in the type that the network computes in.

        Example:
            >>> batch.cast(batch.observed).dtype
            dtype('float32')
        """
        return jnp.asarray(values, self.spec.dtype)


# Whether a layer is being trained. A Batch says so too, and adds each window's own randomness,
# which rows are padding, and the devices that share a batch norm.
Mode = Batch | bool


def is_training(mode: Mode) -> bool:
    return mode.training if isinstance(mode, Batch) else mode


def widened(x: Array) -> Array:
    """In float32, unless it is in float64."""
    return x.astype(jnp.promote_types(x.dtype, jnp.float32))
