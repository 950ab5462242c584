"""Checking weights that come from a user's own loop."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from tcnjax.core import step
from tcnjax.core.setup import ConfiguredModel
from tcnjax.core.windows import windows_at
from tcnjax.data.panel import Panel
from tcnjax.errors import InputError
from tcnjax.models.base import Variables
from tcnjax.runtime.programs import lasting

_REMEDY = "Give the same model, table and options as core.prepare got."


def checked_variables(configured: ConfiguredModel, panel: Panel, variables: Any) -> Variables:
    """NumPy copies of those that the model needs. A missing or misshapen one is refused."""
    if not isinstance(variables, Mapping):
        raise InputError(
            f"Expected Flax variables, such as state.variables, not {type(variables)}."
        )
    one, model = np.zeros(1, np.int32), configured.model
    batch = windows_at(panel, configured.spec, one, one, one.astype(np.uint32)).but(training=True)
    shapes = jax.eval_shape(partial(step.init, model), batch, jax.random.key(0))
    wanted, given = flatten_dict(lasting(model, shapes, batch)), flatten_dict(dict(variables))
    for path in sorted(wanted.keys() | {path for path in given if path[0] == "params"}):
        name = "/".join(path)
        if path not in given or path not in wanted:
            raise InputError(f"The {'model' if path in given else 'tree'} has no {name}. {_REMEDY}")
        if (found := np.shape(given[path])) != wanted[path].shape:
            raise InputError(f"{name} has the shape {found}, not {wanted[path].shape}. {_REMEDY}")
    return unflatten_dict({path: np.array(given[path], x.dtype) for path, x in wanted.items()})
