"""For a training loop of the user's own: the table as arrays, and its weights as a fitted model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import ArrayLike

from tcnjax.cleaning.cleaner import Cleaner
from tcnjax.config import CovariateRoles, FitConfig, Names, Preparation, Reading, Training, filled
from tcnjax.core import step
from tcnjax.core.setup import ConfiguredModel
from tcnjax.core.windows import windows_at
from tcnjax.data.calendar.events import with_events_read
from tcnjax.data.history import History
from tcnjax.data.later import spelling_of, with_options
from tcnjax.data.panel import Panel
from tcnjax.data.plan import with_plan
from tcnjax.errors import InputError
from tcnjax.io.files import Source
from tcnjax.layers.batch import Spec
from tcnjax.methods.base import Fit
from tcnjax.methods.selection import method_for
from tcnjax.models.base import Model, Variables
from tcnjax.models.naming import make_network
from tcnjax.notes import about, info, tell
from tcnjax.pipeline.fit import hold_out, with_residuals, without_plan
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.runtime.programs import without_sown_values
from tcnjax.tables.request import Request
from tcnjax.tables.whole import read_history
from tcnjax.training.settings import as_compiled
from tcnjax.training.trainer import Job

_REMEDY = "Give the same model, table and options as core.prepare got."
_GIVEN = info(
    "weights_given",
    "The weights were given. The paths and any calibration follow their errors on the latest span, "
    "which are too small if they were trained on it.",
)


def prepare(
    data: Source | ArrayLike | Mapping[str, ArrayLike],
    model: Model,
    *,
    horizon: int,
    season: int | None = None,
    future: Names = None,
    past: Names = None,
    static: Names = None,
    categorical: Names = None,
    available: str | None = None,
    preparation: Preparation | None = None,
    like: Source = None,
    plan: Source = None,
    **reading: Any,
) -> tuple[Model, Spec, Panel]:
    """Read a table for a training loop of your own.

    Args:
        data: A path or a frame. Or the target as an array ``[series, time]``, with NaN for no
            value. Or a dictionary of that as ``"y"`` and of covariates. A static one is
            ``[series]``, and a future one has as many more steps as are planned.
        model: The model. Its open settings are chosen from the data.
        horizon: Steps to forecast.
        season: As for ``Forecaster``, and with the same default.
        future: Columns that are known ahead.
        past: Columns that are known only up to the present.
        static: Columns that have one value for each series.
        categorical: Those of the above whose numbers are labels.
        available: A column that is 0 in the rows that the loss must skip.
        preparation: Filling, holidays, events and transforms. Default: the model's own.
        like: The table that the model was prepared on. ``data`` then gets its vocabularies, moments
            and settings, so that the same weights read both. Default: ``data`` itself.
        plan: The future covariates of the horizon, as ``predict`` takes them. Default: those in
            ``data``. Where there are none, the last values stand in, with a warning.
        **reading: The options of ``read_table``.

    Returns:
        The configured model, the ``Spec`` of its windows, and the ``Panel``. Series are in the
        order of their sorted ids, each with room for a horizon after its end.

    Raises:
        InputError: The table cannot be read, or the model cannot use it.

    Example:
        >>> network, spec, panel = core.prepare(sales, tj.MLP(), horizon=7)
        >>> spec.context
        28
    """
    covariates = CovariateRoles(future, past, static, categorical, available)  # type: ignore[arg-type]
    request = Request(Reading.of(reading), covariates)
    data, like = _as_table(data), _as_table(like)
    history = read_history(data if like is None else like, request)
    preparation = with_events_read(preparation or Preparation(), request.reading)
    configured = ConfiguredModel.of(history, model, horizon, preparation, season)
    if like is not None:
        history = read_history(data, replace(request, like=history))
    if plan is not None:
        history, notes = with_plan(
            history, *with_options(plan, spelling_of(request.reading)), horizon, None
        )
    else:
        short = (history.extents - history.lengths < horizon) & bool(covariates.future)
        text = (
            "$count series have no plan for a whole horizon, so in a window at their end the "
            "future covariates keep their last values: $ids. To forecast from there, pass plan."
        )
        notes = about(history.ids(short), "no_plan", text)
    tell(notes)
    return configured.model, configured.spec, configured.encode(history.with_steps_ahead(horizon))


def _as_table(data: Any) -> Source:
    """Arrays as a long table, whose ids and times count from 0."""
    given = {"y": data} if hasattr(data, "__array_namespace__") else data
    if not isinstance(given, Mapping):
        return data
    arrays = {name: np.asarray(x) for name, x in given.items()}
    y = arrays["y"] = np.atleast_2d(arrays.get("y", np.zeros((0, 0, 0))))
    if y.ndim > 2 or any(x.ndim not in (1, 2) or len(x) != len(y) for x in arrays.values()):
        shapes = {name: np.shape(x) for name, x in given.items()}
        raise InputError(f"Give 'y' as [series, time], and a row of each array for each: {shapes}.")
    steps = max(x.shape[1] for x in arrays.values() if x.ndim == 2)
    wide = {
        name: pd.DataFrame(x if x.ndim == 2 else np.tile(x[:, None], steps)).reindex(
            columns=range(steps)
        )
        for name, x in arrays.items()
    }
    ids, times = np.divmod(np.arange(len(y) * steps), steps)
    return pd.DataFrame(
        {"unique_id": ids, "ds": times} | {k: x.to_numpy().ravel() for k, x in wide.items()}
    )


def with_variables(config: FitConfig, history: History, variables: Variables) -> FittedModel:
    """A model with weights that were trained on what ``core.prepare`` makes of ``history``."""
    make_network(config.model, "Weights of your own")
    if joint := config.covariates.joint:
        raise InputError(f"{joint} needs a fit. Leave that option out, or use fit.")
    configured = as_compiled(ConfiguredModel.under(config, history), config.training)
    cleaner, cleaned = Cleaner.fit(config, without_plan(history))
    past = cleaner.while_open(cleaned.history)
    method = method_for(configured, config.training.devices)
    holdout = hold_out(method, config.training, past, past.lengths, None)
    given = _checked(configured, holdout.panel(configured), variables)
    job = Job(holdout, method.settle(filled(Training(steps=0), config.training)))
    fit = Fit(given, given, notes=[_GIVEN, *cleaned.notes])
    return replace(with_residuals(config, method, job, fit), history=history, cleaner=cleaner)


def _checked(configured: ConfiguredModel, panel: Panel, variables: Any) -> Variables:
    """NumPy copies of those that the model needs. A missing or misshapen one is refused."""
    if not isinstance(variables, Mapping):
        raise InputError(
            f"Expected Flax variables, such as state.variables, not {type(variables)}."
        )
    one, model = np.zeros(1, np.int32), configured.model
    batch = windows_at(panel, configured.spec, one, one, one.astype(np.uint32)).but(training=True)
    shapes = jax.eval_shape(partial(step.init, model), batch, jax.random.key(0))
    wanted, given = (
        flatten_dict(without_sown_values(model, shapes, batch)),
        flatten_dict(dict(variables)),
    )
    for path in sorted(wanted.keys() | {path for path in given if path[0] == "params"}):
        name = "/".join(path)
        if path not in given or path not in wanted:
            raise InputError(f"The {'model' if path in given else 'tree'} has no {name}. {_REMEDY}")
        if (found := np.shape(given[path])) != wanted[path].shape:
            raise InputError(f"{name} has the shape {found}, not {wanted[path].shape}. {_REMEDY}")
    return unflatten_dict({path: np.array(given[path], x.dtype) for path, x in wanted.items()})
