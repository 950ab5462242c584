"""The forecast function as a ``jax.export`` artefact, which runs without tcnjax."""

import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tcnjax import __version__
from tcnjax.core import step
from tcnjax.errors import InputError
from tcnjax.forks import check_not_forked
from tcnjax.io.places import Place
from tcnjax.layers.batch import Batch
from tcnjax.layers.conv import tracing_for
from tcnjax.models.naming import make_network
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.storage.folder import DESCRIPTION, EXPORT_SIGNATURE, check_export_folder
from tcnjax.storage.plain import unstructured
from tcnjax.uncertainty.levels import LEVELS
from tcnjax.uncertainty.marginals import Marginals

PLATFORMS = ("cpu", "cuda", "tpu")
_EXAMPLES = 8
_MEANINGS = {
    "y": (
        "The last values before the forecast, oldest first; log(1 + y) if 'log'; 0 where not "
        "observed."
    ),
    "observed": (
        "Whether each value is there. With 'fill', a gap holds the value before it and counts as "
        "observed."
    ),
    "scored": "Whether each value is there and was available.",
    "level": (
        "At each step and at the origin, the mean of |y| over all earlier observed steps: "
        "'typical' if there are none, a hundredth of it if all are 0."
    ),
    "past": (
        "The numeric past covariates, as (value - mean) / deviation by 'moments'; 0 before the "
        "series. The value of one in 'logged' is log(max(x, 0) + the number there)."
    ),
    "past_codes": (
        "The categorical past covariates: 1 + the position in 'vocabularies', or 0 if unknown."
    ),
    "known": (
        "Over the history, horizon and lookahead, the columns of 'known_columns'. Age is log(1 + "
        "steps so far) / 5, counting this one. Covariates are standardised, and 0 outside the "
        "series and its horizon. One in 'constants' is always 0."
    ),
    "known_codes": "The categorical future covariates, coded as past_codes.",
    "static": "The numeric static covariates, standardised.",
    "static_codes": (
        "1 + the position of the id in 'ids', or 0 if unknown; then the categorical static "
        "covariates."
    ),
    "moments": "The mean and deviation of y in the training data, from 'series_moments'.",
    "seeds": (
        "For models that sample: the CRC-32 of '<seed>/<id>' gives the draws of Forecaster.predict."
    ),
    "hours": (
        "Over the history and the horizon, when each step begins, in hours since 1970 on the local "
        "clock. A month or quarter begins on its first day; a week counts from its stamp."
    ),
    "floor": "The least that the forecast may be: 0, minus infinity, or the lower bound.",
}


def export(fitted: FittedModel, place: Place) -> None:
    """Write ``forecast.jax``, ``description.json`` and ``example.npz`` into a folder."""
    if fitted.reconciliation is not None:
        raise InputError(
            "An exported function forecasts each series on its own, so it cannot hold a "
            "hierarchy. Fit without one to export, or use save."
        )
    make_network(fitted.configured.model, "An export")
    check_not_forked()
    check_export_folder(place)
    example, (series,) = _example(fitted), jax.export.symbolic_shape("series")
    shapes = {k: jax.ShapeDtypeStruct((series, *x.shape[1:]), x.dtype) for k, x in example.items()}
    function = jax.jit(lambda inputs: _quantiles(fitted, inputs))
    with tracing_for("cpu"):  # its slices and products are right everywhere, and safe under a loop
        exported = jax.export.export(function, platforms=PLATFORMS)(shapes)
        answer = np.asarray(function(example))
    versions = {
        "tcnjax": __version__,
        "jax": jax.__version__,
        "calling_convention": exported.calling_convention_version,
        "compatibility": "JAX reads an export for six months after the version that wrote it.",
    }
    with place.writing(DESCRIPTION) as draft:
        draft.mkdir()
        (draft / "forecast.jax").write_bytes(exported.serialize())
        description = _description(fitted, example) | versions
        (draft / DESCRIPTION).write_text(json.dumps(description, indent=1))
        np.savez(draft / "example.npz", **example, quantiles=answer)  # type: ignore[arg-type]


def _quantiles(
    fitted: FittedModel, inputs: dict[str, Array]
) -> Float[Array, "series horizon levels"]:
    """Forecast in blocks of a fixed size, so that no model has to handle a symbolic batch size."""
    configured = fitted.configured
    model, head, rows = configured.model, configured.model.output, min(configured.model.rows, 32)
    variables, count = jax.tree.map(jnp.asarray, fitted.variables), inputs["y"].shape[0]

    ceiling = min(fitted.bounds[1], 1 if fitted.cleaner.yes_or_no else np.inf)

    def block(given: dict[str, Any]) -> Array:
        floor, ones = given.pop("floor"), jnp.ones(rows)
        given.setdefault("scored", given["observed"])
        for name, more in (("y", 0), ("observed", 0), ("scored", 0), ("level", -1)):
            widths = ((0, 0), (0, configured.spec.horizon + more))
            given[name] = jnp.pad(given[name], widths, "edge" if more else "constant")
        batch = Batch(**given, unit=ones, dropout=ones, spec=configured.spec)
        knots = configured.preprocessor.restore(step.forecast(model, variables, batch))
        knots = fitted.calibrated(jax.lax.cummax(knots, 2))
        return Marginals(knots, floor, head.whole, ceiling).finish(knots)

    blocks = (count + rows - 1) // rows
    index = jnp.minimum(jnp.arange(blocks)[:, None] * rows + jnp.arange(rows)[None], count - 1)
    results = jax.lax.map(lambda own: block({name: x[own] for name, x in inputs.items()}), index)
    return results[jnp.arange(count) // rows, jnp.arange(count) % rows]


def _example(fitted: FittedModel) -> dict[str, np.ndarray]:
    """Inputs for the first training series. A missing future covariate keeps its value."""
    configured, whole = fitted.configured, fitted.table
    series = np.arange(min(len(whole), _EXAMPLES))
    history = whole.select(series, whole.lengths[series] + configured.spec.horizon)
    windows = fitted.ahead(fitted.as_seen(history), fitted.config.training.seed)
    batch = vars(windows.locate(configured).batch(configured.spec).without_targets())
    unread = {"hours", "scored"} - set(configured.model.further_inputs)
    inputs = {name: x for name, x in batch.items() if name in _MEANINGS.keys() - unread}
    inputs = {name: x for name, x in inputs.items() if x is not None}
    return {**inputs, "floor": windows.floor.astype(np.float32)}


def _description(fitted: FittedModel, example: dict[str, np.ndarray]) -> dict[str, Any]:
    configured = fitted.configured
    preprocessor, spec = configured.preprocessor, configured.spec
    numeric = [name for name in preprocessor.covariates.future if name in preprocessor.moments]
    inputs = {
        name: {"shape": ["series", *x.shape[1:]], "dtype": str(x.dtype), "meaning": _MEANINGS[name]}
        for name, x in example.items()
    }
    return {
        "kind": EXPORT_SIGNATURE,
        "model": type(configured.model).__name__,
        "call": (
            "jax.export.deserialize(bytearray(forecast.jax)).call({name: array for the inputs})"
        ),
        "platforms": PLATFORMS,
        "inputs": inputs,
        "output": {"shape": ["series", spec.horizon, len(LEVELS)], "levels": LEVELS},
        "steps": {"history": spec.history, "horizon": spec.horizon, "lookahead": spec.lookahead},
        "known_columns": ["age", *preprocessor.calendar.names, *numeric],
        "example_ids": fitted.history.names[:_EXAMPLES],
        **unstructured(preprocessor),
    }
