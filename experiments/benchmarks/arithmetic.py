"""The arithmetic that a network needs, and the rate at which this machine multiplies matrices."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from experiments.benchmarks.sizes import median_seconds
from tcnjax import core
from tcnjax.layers.conv import tracing_for
from tcnjax.profiling.arithmetic import flops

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
        return flops(jax.make_jaxpr(lambda *given: function(*given))(*arguments).jaxpr)
