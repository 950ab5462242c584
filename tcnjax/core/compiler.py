"""``jax.jit`` with the XLA options that suit small networks. No global setting is changed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.backend import get_compile_options

from tcnjax.layers.conv import on_cpu

# On the CPU, Eigen's products and the LLVM loop emitter both compile and run these networks
# faster than the libraries that took their place. An XLA that lacks an option goes without it.
_CPU = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_use_fusion_emitters": False}
_EMPTY = "module { func.func public @main() { return } }"


@functools.cache
def _known(name: str) -> bool:
    options, device = (
        get_compile_options(1, 1, env_options_overrides={name: _CPU[name]}),
        jax.local_devices()[0],
    )
    try:
        device.client.compile_and_load(_EMPTY, [device], options)
    except Exception:  # whatever went wrong, the default options still work
        return False
    return True


def jit(function: Callable[..., Any], *, effort: int | None = None, **options: Any) -> Any:
    """Like ``jax.jit``, for an outermost function. On the CPU, an ``effort`` of 0 or 1 compiles
    sooner and runs slower."""
    chosen: dict[str, Any] = {}
    if on_cpu():
        chosen = {name: value for name, value in _CPU.items() if _known(name)}
        chosen |= {} if effort is None else {"xla_backend_optimization_level": effort}
    return jax.jit(function, compiler_options=chosen or None, **options)
