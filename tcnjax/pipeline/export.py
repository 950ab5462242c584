"""The forecast function as a ``jax.export`` artefact, which runs without tcnjax."""

import json
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from tcnjax import __version__
from tcnjax.forks import check_not_forked
from tcnjax.io.places import Place
from tcnjax.layers.forms import tracing_for
from tcnjax.pipeline.encoding import AVAILABLE, Inputs
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.pipeline.function import as_function
from tcnjax.storage.folder import DESCRIPTION, EXPORT_SIGNATURE, check_export_folder
from tcnjax.uncertainty.levels import LEVELS

PLATFORMS = ("cpu", "cuda", "tpu")
_EXAMPLES = 8
_LATER_DAYS = 731  # that the calendar reaches beyond the table
_LATER_STEPS = (24, 20_000)  # the fewest and the most
_MEANINGS = {
    "y": "The last values before the forecast, oldest first; NaN where there is none.",
    AVAILABLE: "Over the steps of y: 1 where the series was available, and 0 where not.",
    "series": "The position of each row's series in 'ids'.",
    "shift": "By how many steps the forecast begins after the series' time in 'starts'.",
    "future": "A covariate over the steps of y, and then over the horizon.",
    "past": "A covariate over the steps of y.",
    "static": "A covariate with one value for each series.",
}
_CODED = " A label is given as its position in 'vocabularies', counted from 1; 0 is unknown."


def export(fitted: FittedModel, place: Place) -> None:
    """Write ``forecast.jax``, ``description.json`` and ``example.npz`` into a folder."""
    check_not_forked()
    check_export_folder(place)
    history = fitted.table.with_steps_ahead(fitted.config.horizon)
    later = int(np.clip(_LATER_DAYS / history.grid.days, *_LATER_STEPS))
    function, _ = as_function(fitted, history, fitted.config.training.seed, later)
    series = np.arange(min(len(history), _EXAMPLES), dtype=np.int32)
    example = {name: np.asarray(x)[series] for name, x in function.inputs.items()}
    example |= {"series": series, "shift": 0 * series}

    @jax.jit
    @jax.vmap  # so that no model has to handle a symbolic batch size
    def quantiles(inputs: Inputs) -> Float[Array, "horizon levels"]:
        return function.quantiles({name: x[None] for name, x in inputs.items()})[0]

    (count,) = jax.export.symbolic_shape("series")
    shapes = {k: jax.ShapeDtypeStruct((count, *x.shape[1:]), x.dtype) for k, x in example.items()}
    with tracing_for("cpu"):  # its slices and products are right everywhere
        exported = jax.export.export(quantiles, platforms=PLATFORMS)(shapes)
        answer = np.asarray(quantiles(example))
    description = {
        "kind": EXPORT_SIGNATURE,
        "model": type(fitted.configured.model).__name__,
        "call": "jax.export.deserialize(bytearray(forecast.jax)).call({name: array, ...})",
        "platforms": PLATFORMS,
        "inputs": {name: _described(fitted, name, x) for name, x in example.items()},
        "output": {"shape": ["series", fitted.config.horizon, len(LEVELS)], "levels": LEVELS},
        "ids": history.names,
        "starts": [str(time) for time in history.times_ahead(..., 0)],
        "largest_shift": later,
        "vocabularies": fitted.configured.preprocessor.vocabularies,
        "tcnjax": __version__,
        "jax": jax.__version__,
        "calling_convention": exported.calling_convention_version,
        "compatibility": "JAX reads an export for six months after the version that wrote it.",
    }
    with place.writing(DESCRIPTION) as draft:
        draft.mkdir()
        (draft / "forecast.jax").write_bytes(exported.serialize())
        (draft / DESCRIPTION).write_text(json.dumps(description, indent=1))
        np.savez(draft / "example.npz", **example, quantiles=answer)  # type: ignore[arg-type]


def _described(fitted: FittedModel, name: str, example: np.ndarray) -> dict[str, Any]:
    own = fitted.configured.preprocessor
    kinds = (kind for kind in ("future", "past", "static") if name in getattr(own.covariates, kind))
    meaning = _MEANINGS[next(kinds, name)] + _CODED * (name in own.vocabularies)
    return {
        "shape": ["series", *example.shape[1:]],
        "dtype": str(example.dtype),
        "meaning": meaning,
    }
