"""``jax.jit`` with the XLA options that suit small networks. No global setting is changed."""

import os
from collections.abc import Callable
from typing import Any

import jax

from tcnjax.layers.forms import on_cpu

_EIGEN = {"xla_cpu_experimental_ynn_fusion_type": ""}  # its products are the faster at these sizes
_PLAIN_LOOPS = {"xla_cpu_use_new_xtile_lowering": False}
if jax.__version_info__ < (0, 11, 1):
    _PLAIN_LOOPS = {"xla_cpu_use_fusion_emitters": False}
_LONG_LOOPS = {
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_cpu_prefer_vector_width": 512,
}
_EFFORT = "xla_backend_optimization_level"
# Triton's products take several times as long to compile. A fixed order of sums costs little.
_GPU = {"xla_gpu_enable_triton_gemm": False, "xla_gpu_deterministic_ops": True}


def jit(
    function: Callable[..., Any],
    *,
    effort: int | None = None,
    plain_loops: bool = False,
    **options: Any,
) -> Any:
    """Compile like ``jax.jit``, with the XLA options that suit small networks.

    Use it for an outermost function only. On a GPU it takes sums in a fixed order and leaves
    products to cuBLAS, unless ``XLA_FLAGS`` says otherwise. On a TPU it is plain ``jax.jit``.

    Args:
        function: The function.
        effort: 0 or 1 compiles sooner and runs slower. Default: XLA's usual effort.
        plain_loops: Use XLA's older emitter, which is faster on gathers and thin arrays and
            slower on tanh and exp. It gains little from effort, so that is 1 unless you or
            ``XLA_FLAGS`` say otherwise. Default: no.
        **options: The other arguments of ``jax.jit``.

    Returns:
        The compiled function.

    Example:
        >>> int(core.jit(lambda x: x + 1)(2))
        3
    """
    chosen = _cpu_options(effort, plain_loops) if on_cpu() else _gpu_options()
    return jax.jit(function, compiler_options=chosen or None, **options)


def jit_loops(function: Callable[..., Any]) -> Any:
    """For long loops of elementwise operations. A CPU copies less of what they carry."""
    chosen = _EIGEN | _LONG_LOOPS if on_cpu() else _gpu_options()
    return jax.jit(function, compiler_options=chosen or None)


def _gpu_options() -> dict[str, Any]:
    given, is_gpu = os.environ.get("XLA_FLAGS", ""), jax.default_backend() == "gpu"
    return {name: value for name, value in _GPU.items() if is_gpu and f"--{name}" not in given}


def _cpu_options(effort: int | None, plain_loops: bool) -> dict[str, Any]:
    quick = plain_loops or effort is not None
    chosen: dict[str, Any] = _EIGEN | _PLAIN_LOOPS if quick else _EIGEN
    if effort is None and plain_loops and f"--{_EFFORT}" not in os.environ.get("XLA_FLAGS", ""):
        effort = 1
    return chosen if effort is None else {**chosen, _EFFORT: effort}
