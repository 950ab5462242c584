"""A fitted model as a pure function of JAX, in the user's units."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from tcnjax.cleaning.cleaner import DOUBTED_SCORES, Cleaner, closed_hours
from tcnjax.cleaning.closures import equals
from tcnjax.cleaning.extrapolation import factor_of
from tcnjax.cleaning.kinds import largest_return
from tcnjax.config import limits
from tcnjax.core import step
from tcnjax.core.setup import ConfiguredModel
from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.data.origins import without_long_gaps
from tcnjax.errors import InputError, check_levels, check_whole, listing
from tcnjax.methods.base import Traced
from tcnjax.models.base import Variables
from tcnjax.notes import Note
from tcnjax.pipeline.encoding import AVAILABLE, Encoding, Inputs, carried_on, inputs_of, taken
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.uncertainty.gradients import moving_as
from tcnjax.uncertainty.levels import (
    LEVELS,
    normal_scores,
    ordered,
    scores_of,
    values_at,
    with_doubt,
)
from tcnjax.uncertainty.marginals import AT_MIDDLES, MASS

Values = Float[Array, "series horizon n"]
POSITIONS = ("series", "shift")  # the inputs that may be left out


class _Given(NamedTuple):
    """What the model gets, and what is then done to its forecast."""

    windows: Traced
    factor: Float[Array, "series horizon 1"]
    fixed: dict[str, Any]


@dataclass(eq=False, repr=False)
class ForecastFunction:
    """A fitted model as a pure function of named arrays. ``Forecaster.as_function`` makes it.

    Its methods work under ``jit``, ``grad``, ``jvp`` and ``vmap``. A rounded count has the gradient
    of the value before rounding. docs/gradients.md has the rest.

    Attributes:
        ids: The series, in the order of the arrays' rows.
        inputs: What ``predict`` would read, in the table's units and with NaN for no value.
            ``y`` and each past covariate are ``[series, context]``, each future one is ``[series,
            context + horizon]``, and each numeric static one is ``[series]``.
        variables: The model's weights.

    Example:
        >>> (f := model.as_function(future=plan))
        ForecastFunction(MLP, 6 series, horizon 7)
        >>> jax.jit(f.mean)(f.inputs).shape, f.inputs["promotion"].shape
        ((6, 7), (6, 35))
    """

    ids: list[Any]
    inputs: Inputs
    variables: Variables
    _fitted: FittedModel
    _encodings: list[Encoding]
    _fixed: dict[str, Any]  # arrays with a row for each series
    _later: int  # the largest shift

    def __repr__(self) -> str:
        name, horizon = type(self._fitted.configured.model).__name__, self._fitted.config.horizon
        return f"ForecastFunction({name}, {len(self.ids):,} series, horizon {horizon})"

    def replace(self, *, variables: Variables) -> Self:
        """Give the same function with other weights, which may be traced.

        Args:
            variables: A tree like this function's own.

        Returns:
            A new ``ForecastFunction``.
        """
        return replace(self, variables=variables)

    def quantiles(self, inputs: Inputs, levels: Sequence[float] = LEVELS) -> Values:
        """Give quantiles of each step.

        Args:
            inputs: Arrays like ``inputs``.
            levels: The levels, which cannot be traced. Default: the 27 of ``core.LEVELS``.

        Returns:
            ``[series, horizon, levels]``.

        Raises:
            InputError: An input is missing, unknown or misshapen, or a level is out of range.
        """
        check_levels(levels)
        given = self._given(inputs)
        return _finished(values_at(self._knots(given)[1], normal_scores(levels)), given.fixed)

    def mean(self, inputs: Inputs) -> Float[Array, "series horizon"]:
        """Give the mean of each step.

        Args:
            inputs: Arrays like ``inputs``.

        Returns:
            ``[series, horizon]``.

        Raises:
            InputError: An input is missing, unknown or misshapen.
        """
        given = self._given(inputs)
        knots = self._knots(given)[1]
        median = knots[..., LEVELS.index(0.5), None]
        values = jnp.matmul(knots - median, AT_MIDDLES, precision="highest") + median
        values, median = (_finished(each, given.fixed) for each in (values, median))
        return median[..., 0] + jnp.matmul(values - median, MASS, precision="highest")

    def paths(
        self, inputs: Inputs, key: PRNGKeyArray, count: int
    ) -> Float[Array, "series count horizon"]:
        """Draw sample paths, with the distribution of ``Forecast.paths``.

        Args:
            inputs: Arrays like ``inputs``.
            key: A JAX random key.
            count: Paths for each series, which cannot be traced.

        Returns:
            ``[series, count, horizon]``.

        Raises:
            InputError: An input is missing, unknown or misshapen.
        """
        check_whole("count", count, 1, limits.PATHS)
        given, fitted = self._given(inputs), self._fitted
        configured, shape = fitted.configured, (*given.factor.shape[:2], count)
        if not configured.model.draws:
            white = jax.random.normal(key, shape)
            scores = jnp.matmul(fitted.residuals.factor()[None], white, precision="highest")
            paths = values_at(self._knots(given)[1], scores)
        else:
            first, second = jax.random.split(key)
            batch = given.windows.batch(configured)
            batch = batch.but(seeds=jax.random.bits(first, shape[:1], np.uint32))
            paths = step.sample_paths(
                configured.model.clone(paths=max(count, 2)), self.variables, batch
            )
            paths = configured.preprocessor.restore(paths[:, :count].swapaxes(1, 2))
            if fitted.config.calibrate:
                raw, knots = self._knots(given)
                ties = configured.head.whole * (jax.random.uniform(second, shape) - 0.5)
                paths = values_at(knots, scores_of(raw, paths + ties))
            else:
                paths *= given.factor
        return _finished(_rising(paths, given.fixed), given.fixed).swapaxes(1, 2)

    def _knots(self, given: _Given) -> tuple[Values, Values]:
        """The method's quantiles, and those after calibration and the cleaner's rules."""
        with jax.numpy_rank_promotion("allow"):
            raw = ordered(self._fitted.method.traced(self.variables, given.windows))
        knots = self._fitted.calibrated(raw) * given.factor
        knots = jnp.where(given.fixed["doubted"], values_at(knots, DOUBTED_SCORES), knots)
        knots = _rising(knots, given.fixed)
        if self._fixed["doubt"].any():
            knots = with_doubt(knots, given.fixed["doubt"][..., 0])[0]
        return raw, knots

    def _given(self, inputs: Inputs) -> _Given:
        """``Cleaner.for_forecast``, with the facts that it found in the table held fixed."""
        inputs, series, shift = self._checked(inputs)
        fixed = taken(self._fixed, series)
        inputs, closed, effect = _cleaned(
            self._fitted.cleaner, inputs, fixed, shift, self._fitted.config.horizon
        )
        y = inputs["y"]
        units, highest = fixed["units"][:, None], jnp.where(jnp.isnan(y), -np.inf, y).max(1)
        factor = factor_of(effect * ~fixed["signed"][:, None]) * ~closed * units
        y = y / units
        inputs["y"] = jnp.where(fixed["fractional"][:, None], moving_as(jnp.rint(y), y), y)

        def batch(configured: ConfiguredModel) -> Any:
            own = next(each for each in self._encodings if each.configured is configured)
            return own.batch(inputs, series, shift, fixed["seeds"])

        records = jnp.fmax(highest / units[:, 0], fixed["records"])
        windows = Traced(batch, fixed["lowest"], fixed["origins"] + shift, lambda: records)
        known = (series >= 0) & (series < len(self.ids)) & (shift >= 0) & (shift <= self._later)
        fixed["floor"] = jnp.where(
            fixed["rising"], jnp.maximum(highest, fixed["floor"]), fixed["floor"]
        )
        fixed["doubted"] &= shift == 0
        each = {
            name: fixed[name][:, None, None]
            for name in ("floor", "whole", "ceiling", "rising", "doubted", "doubt")
        }
        return _Given(
            windows, jnp.where(known[:, None], factor, np.nan)[..., None].astype(y.dtype), each
        )

    def _checked(self, given: Inputs) -> tuple[Inputs, Array, Array]:
        """A copy of the inputs, the series that they are of, and their shifts."""
        if wrong := (given.keys() - set(POSITIONS)) ^ self.inputs.keys():
            raise InputError(
                f"The inputs are {listing(self.inputs)}, and {listing(wrong)} is missing or is "
                "none of them. Start from the function's own inputs."
            )
        series = jnp.asarray(given.get("series", np.arange(len(self.ids))))
        inputs = {name: jnp.asarray(given[name], float) for name in self.inputs}
        for name, x in inputs.items():
            if x.shape != (wanted := (len(series), *self.inputs[name].shape[1:])):
                raise InputError(f"The input {name!r} has the shape {x.shape}, not {wanted}.")
        return inputs, series, jnp.broadcast_to(given.get("shift", 0), series.shape)


def _cleaned(
    cleaner: Cleaner, given: Inputs, fixed: dict[str, Any], shift: Array, horizon: int
) -> tuple[Inputs, Array, Array]:
    """The inputs without returns, prices of 0, closed days and a plan beyond the history. With them
    come the steps ahead that are closed, and the effect of what was held back from the plan."""
    inputs, y = dict(given), given["y"]
    context = y.shape[1]
    y = jnp.where((y < 0) & (y > -fixed["returns"][:, None]), 0, y)
    for name in filter(inputs.__contains__, cleaner.unpriced):
        inputs[name] = carried_on(jnp.where(inputs[name] == 0, np.nan, inputs[name]))
    shut = jnp.zeros((len(y), context + horizon), bool)
    for (name, *_), (value, holds) in zip(cleaner.closures, fixed["closures"], strict=True):
        shut |= (inputs[name] == value[:, None]) & holds[:, None]
    leads = shift[:, None] + np.arange(horizon)[None]
    closed = shut[:, context:] | jnp.take_along_axis(fixed["closed"], leads, 1, mode="clip")
    effect = jnp.zeros(closed.shape, y.dtype)
    for name, ends in fixed["ranges"].items():
        held, _, own = cleaner.ranges[name].held(inputs[name][:, context:], ends)
        held = jnp.where(closed, inputs[name][:, context:], held.astype(y.dtype))
        inputs[name], effect = inputs[name].at[:, context:].set(held), effect + own
    return inputs | {"y": jnp.where(shut[:, :context] & (y == 0), np.nan, y)}, closed, effect


def _rising(values: Values, fixed: dict[str, Any]) -> Values:
    return jnp.where(fixed["rising"], jax.lax.cummax(values, 1), values)


def _finished(values: Values, fixed: dict[str, Any]) -> Values:
    """Rounded and clipped. The gradient is that of a count plus its uniform noise."""
    low, high, half = (fixed[name].astype(values.dtype) for name in ("floor", "ceiling", "whole"))
    exact = jnp.clip(jnp.where(fixed["whole"], jnp.rint(values), values), low, high)
    return moving_as(exact, jnp.clip(values, low - half / 2, high + half / 2))


def as_function(
    fitted: FittedModel, history: History, seed: int, later: int = 0
) -> tuple[ForecastFunction, list[Note]]:
    """For a ``history`` with its plan, and origins up to so many steps ``later``."""
    if fitted.config.covariates.joint:
        raise InputError(
            "A function forecasts each series on its own, so it cannot hold a hierarchy or rivals. "
            "Fit without them."
        )
    networks, horizon = list(_networks(fitted.configured)), fitted.config.horizon
    cleaner, preprocessor = fitted.cleaner, fitted.configured.preprocessor
    if clash := set(POSITIONS) & set(preprocessor.covariates.all):
        raise InputError(f"A function has an input of its own named {listing(clash)}. Rename it.")
    cleaned = fitted.look_alikes.lent_to(fitted.cleaned(history))
    cleaning = cleaner.for_forecast(cleaned, horizon, fitted.configured.head.whole)
    windows, history = fitted.ahead(cleaning.history, seed), cleaned.history
    found = fitted.limits(history, cleaning, windows)
    names, opened = ("floor", "whole", "ceiling", "rising"), cleaner.while_open(history)
    fixed: dict[str, Any] = {
        name: np.broadcast_to(x, len(history)) for name, x in zip(names, found, strict=True)
    }
    closed = closed_hours(history, horizon + later)
    fixed |= {
        "lowest": windows.floor,
        "origins": windows.origins,
        "seeds": windows.seeds,
        "records": windows.records(),
        "units": cleaning.units,
        "fractional": fitted.configured.head.whole & ~fixed["whole"],
        "doubt": cleaned.doubt.astype(np.float32),
        "doubted": np.isin(windows.series, cleaning.doubted),
        "signed": ragged.sums(history.y < 0, history.extents) > 0,
        "returns": largest_return(history) * cleaner.returns,
        "closed": closed if closed.any() else closed[:, :1],
        "closures": [_closure(fitted, history, closure) for closure in cleaner.closures],
        "ranges": {name: known.limits(opened, name) for name, known in cleaner.ranges.items()},
    }
    context = max(each.spec.history for each in networks)
    shortest = min((each.spec for each in networks), key=lambda spec: spec.context)
    shown, seen = (
        without_long_gaps(each, shortest.context, shortest.seasons)
        for each in (opened, cleaning.history)
    )
    inputs = inputs_of(shown, preprocessor, context, horizon)
    models = [x for each in networks for x in (each.model, getattr(each.model, "base", None))]
    if any(getattr(model, "availability", None) for model in models) and not cleaner.active:
        inputs[AVAILABLE] = jnp.nan_to_num(
            shown.window(shown.scored, shown.lengths - context, context)
        )
    encodings = [Encoding.of(each, seen, context, later) for each in networks]
    ids = history.labels["unique_id"].tolist()
    function = ForecastFunction(ids, inputs, fitted.variables, fitted, encodings, fixed, later)
    return function, [*preprocessor.unknown_labels(history), *cleaned.notes, *cleaning.notes]


def _networks(configured: ConfiguredModel) -> Iterator[ConfiguredModel]:
    if configured.model.is_network:
        yield configured
    elif not configured.members:
        name = type(configured.model).__name__
        raise InputError(f"A function is made of neural networks, and {name} is none.")
    for member in configured.members:
        yield from _networks(member)


def _closure(fitted: FittedModel, history: History, closure: Any) -> tuple[np.ndarray, np.ndarray]:
    """The input that means closed, and whether it does so, for each series."""
    preprocessor, value = fitted.configured.preprocessor, closure.value
    if closure.name in preprocessor.vocabularies:
        labels: Any = pd.Categorical(preprocessor.vocabularies[closure.name])
        among = equals(labels, value)
        value = among.argmax() + 1 if among.any() else np.nan
    holds = closure.holds(history, equals(history.columns[closure.name], closure.value))
    return np.full(len(history), value, float), holds
