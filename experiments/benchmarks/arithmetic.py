"""The arithmetic that a network needs, and the rate at which this machine multiplies matrices."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from experiments.benchmarks.sizes import median_seconds
from tcnjax import core
from tcnjax.layers.forms import on_cpu, tracing_for
from tcnjax.profiling.arithmetic import flops

_product = core.jit(lambda x: x @ x)


def matmul_rate() -> float:
    """Operations a second in a large float32 product: XLA's, or on a CPU NumPy's if higher."""
    side = 1536 if on_cpu() else 8192
    matrix = np.random.default_rng(0).random((side, side), np.float32)
    placed = jax.device_put(matrix)
    calls = [lambda: _product(placed).block_until_ready()] + [lambda: matrix @ matrix] * on_cpu()
    return 2 * side**3 / min(median_seconds(call, 0.3) for call in calls)


def operations(function: Callable[..., Any], *arguments: Any) -> int:
    """Multiplications and additions in the products and convolutions of the plain forms."""
    with tracing_for("tpu"):
        return flops(jax.make_jaxpr(lambda *given: function(*given))(*arguments).jaxpr)
