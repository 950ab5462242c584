"""The arithmetic that a network needs, and the rate at which this machine multiplies matrices."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from experiments.benchmarks.sizes import median_seconds
from tcnjax import core
from tcnjax.nn.layers.conv import tracing_for

_SIDE = 1536
_product = core.jit(lambda x: x @ x)


def matmul_rate() -> float:
    """Operations a second in a large float32 product: the better of NumPy's and XLA's."""
    matrix = np.ones((_SIDE, _SIDE), np.float32)
    placed = jax.device_put(matrix)
    calls = (lambda: matrix @ matrix, lambda: _product(placed).block_until_ready())
    return 2 * _SIDE**3 / min(median_seconds(call, 0.3) for call in calls)


def operations(function: Callable[..., Any], *arguments: Any) -> int:
    """Multiplications and additions in the products and convolutions of the plain forms."""
    with tracing_for("cuda"):
        return _count(jax.make_jaxpr(lambda *given: function(*given))(*arguments).jaxpr)


def _count(jaxpr: Any) -> int:
    total = 0
    for step in jaxpr.eqns:
        name, settings = step.primitive.name, step.params
        if name == "dot_general":
            summed = settings["dimension_numbers"][0][0]
            terms = math.prod(step.invars[0].aval.shape[axis] for axis in summed)
            total += 2 * step.outvars[0].aval.size * terms
        elif name == "conv_general_dilated":
            kernel = step.invars[1].aval
            outputs = kernel.shape[settings["dimension_numbers"].rhs_spec[0]]
            total += 2 * step.outvars[0].aval.size * kernel.size // outputs
        else:
            repeats = settings["length"] if name == "scan" else 1
            total += repeats * sum(map(_count, jaxprs_in_params(settings)))
    return total
