"""``Preprocessor.encode`` in JAX: from the latest steps, in the user's units, to a batch."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from tcnjax.core.setup import ConfiguredModel
from tcnjax.core.windows import windows_at
from tcnjax.data import ragged
from tcnjax.data.history import History, as_column
from tcnjax.data.panel import Panel
from tcnjax.data.preprocessor import Preprocessor, numbers_of
from tcnjax.layers.batch import Batch

Inputs = dict[str, Any]  # arrays with a row for each series
AVAILABLE = "was_available"  # an input of the models that read it
Steps = Float[Array, "series steps"]


def inputs_of(history: History, preprocessor: Preprocessor, context: int, horizon: int) -> Inputs:
    """The last ``context`` steps of the target and the covariates, and the plan."""
    roles, first = preprocessor.covariates, history.lengths - context
    inputs = {"y": history.window(history.y, first, context)}
    for name in roles.future + roles.past:
        if name in preprocessor.vocabularies:
            values = preprocessor.codes(name, history.columns[name]).astype(float)
        else:
            values = numbers_of(history.columns[name], name)
            values = values[ragged.last_known(~np.isnan(values), history.extents)]
        inputs[name] = history.window(values, first, context + horizon * (name in roles.future))
    for name in (name for name in roles.static if name in preprocessor.moments):
        inputs[name] = numbers_of(as_column(history.labels[name]), name)
    return {name: jnp.asarray(values, float) for name, values in inputs.items()}


@dataclass(frozen=True)
class Encoding:
    """What a network needs beside the inputs: the calendar, and ``fixed`` facts of each series."""

    configured: ConfiguredModel
    calendar: dict[str, np.ndarray]
    fixed: dict[str, Any]

    @classmethod
    def of(
        cls, configured: ConfiguredModel, history: History, context: int, later: int
    ) -> "Encoding":
        """For inputs of ``context`` steps, which may end up to so many steps ``later``."""
        own, panel = configured.preprocessor, configured.encode(history, later)
        first = np.maximum(history.lengths - context, 0)
        earlier = ragged.ranges(history.extents)[1] < np.repeat(first, history.extents)
        earlier &= ~np.isnan(history.y)
        rows, code = history.offsets + first, panel.static_codes[:, 0] - 1
        names = ("lengths", "calendar_offsets", "static_codes", "moments")
        fixed = {name: getattr(panel, name) for name in names} | {
            "sum": ragged.sums(np.abs(panel.y) * earlier, history.extents).astype(np.float32),
            "count": ragged.sums(earlier, history.extents).astype(np.float32),
            "carried": np.where(panel.observed[rows] & (first > 0), panel.y[rows], np.nan),
            "of covariates": {name: own.moments_of(name, code) for name in own.moments},
        }
        return cls(configured, {"calendar": panel.calendar, "hours": panel.hours}, fixed)

    def batch(
        self,
        inputs: Inputs,
        series: Int[Array, " series"],
        shift: Int[Array, " series"],
        seeds: UInt32[Array, " series"],
    ) -> Batch:
        """For these ``series``, whose inputs end ``shift`` steps later than their history did."""
        spec, own = self.configured.spec, self.configured.preprocessor
        fixed, y = taken(self.fixed, series), inputs["y"]
        (count, context), seen = y.shape, ~jnp.isnan(y)
        y = jnp.where(seen, y, 0)
        y, size = jnp.log1p(y) if own.log else y, context + spec.horizon
        sums, counts = (
            fixed[name][:, None] + jnp.pad(jnp.cumsum(x, 1), ((0, 0), (1, 0)))
            for name, x in (("sum", jnp.abs(y)), ("count", seen.astype(y.dtype)))
        )
        level = jnp.where(counts > 0, sums / jnp.maximum(counts, 1), own.typical)
        level, observed = jnp.where(level < 1e-30, 0.01 * own.typical, level), seen
        if own.fill:
            y = carried_on(jnp.where(seen, y, np.nan))
            y = jnp.where(jnp.isnan(y), fixed["carried"][:, None].astype(y.dtype), y)
            y, observed = jnp.nan_to_num(y), ~jnp.isnan(y)

        def rows(x: Steps, steps: int = size) -> Array:
            return jnp.pad(x, ((0, 0), (0, steps - x.shape[1]))).ravel()

        def columns(names: tuple[str, ...], steps: int = size) -> tuple[Array, Array]:
            numbers, codes = [], []
            for name in (name for name in names if name in inputs):
                x = inputs[name].reshape(count, -1)
                if name in own.vocabularies:
                    codes.append(rows(jnp.nan_to_num(x) if own.sizes([name]) > (1,) else x**0))
                else:
                    mean, deviation = fixed["of covariates"][name].T[..., None]
                    x = own.standardised(name, carried_on(x), mean, deviation)
                    numbers.append(rows(x, steps))
            numeric, coded = (
                jnp.stack(each, 1) if each else jnp.zeros((count * steps, 0))
                for each in (numbers, codes)
            )
            return numeric.astype(y.dtype), coded.astype(np.int32)

        scored = seen & (inputs[AVAILABLE] != 0) if AVAILABLE in inputs else seen
        origins, each = fixed["lengths"] + shift, jnp.arange(count)
        by_step = [*map(rows, (y, observed, scored, level))]
        by_step += [*columns(own.covariates.past), *columns(own.covariates.future)]
        panel = Panel(
            **dict(zip(Panel._fields, by_step, strict=False)),
            **jax.tree.map(jnp.asarray, self.calendar),
            offsets=each * size + context - origins,
            lengths=origins,
            extents=origins + spec.horizon,
            static=columns(own.covariates.static, 1)[0],
            **{name: fixed[name] for name in ("calendar_offsets", "static_codes", "moments")},
        )
        spec = replace(spec, dtype="float64") if y.dtype == np.float64 else spec
        return windows_at(panel, spec, each, origins, seeds)


def taken(facts: Any, series: Int[Array, " series"]) -> Any:
    """Those of some series."""
    return jax.tree.map(lambda x: jnp.asarray(x)[series], facts)


def carried_on(x: Steps) -> Steps:
    """A NaN gets the latest value before it, if there is one."""
    latest = jax.lax.cummax(jnp.where(jnp.isnan(x), 0, jnp.arange(x.shape[1])[None]), 1)
    return jnp.take_along_axis(x, latest, 1)
