"""What a model is given: a batch of windows, and their fixed description."""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32


@dataclass(frozen=True)
class Spec:
    """The shape of a window. It is hashable, so it can be a static argument of ``jit``.

    A window holds ``origins`` forecast origins, ``stride`` steps apart. Each sees ``context``
    steps back and forecasts ``horizon`` steps. Calendar features go ``lookahead`` steps further.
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

    @property
    def history(self) -> int:
        """The steps of a window that precede its last origin."""
        return self.context + (self.origins - 1) * self.stride


@struct.dataclass
class Batch:
    """Windows, in the data's own units.

    ``y``, ``observed``, ``scored`` and ``level`` cover the history and the horizon; ``past`` the
    history; ``known`` (series age, calendar, future covariates) the lookahead as well.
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

    def but(self, **changes: object) -> Self:
        """A copy with some fields changed."""
        return self.replace(**changes)  # type: ignore[attr-defined]

    def without_targets(self) -> Self:
        """The batch with ``y`` and its masks cut off at the last origin."""
        end = self.spec.history
        cut = {name: getattr(self, name)[:, :end] for name in ("y", "observed", "scored")}
        return self.but(**cut, level=self.level[:, : end + 1])

    def cast(self, values: ArrayLike) -> Array:
        """``values`` in the type that the network computes in."""
        return jnp.asarray(values, self.spec.dtype)
