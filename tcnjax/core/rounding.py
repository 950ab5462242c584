"""Rounding the factors of a function's matrix products and convolutions to bfloat16.

It rewrites the traced function, so it reaches any model's layers and their backward passes. JAX's
own setting for this passes over convolutions, and a CPU ignores it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Array

from tcnjax.layers.conv import on_cpu


def with_bfloat16_products(function: Callable[..., Any]) -> Callable[..., Any]:
    """A product that asks for a precision of its own keeps it. Sums stay in float32."""

    def rewritten(value: Any) -> Any:
        """A traced function, or a setting of one of its operations, such as a loop's body."""
        if isinstance(value, Jaxpr):
            return value.replace(eqns=[_operation(each, rewritten) for each in value.eqns])
        if isinstance(value, ClosedJaxpr):
            return ClosedJaxpr(rewritten(value.jaxpr), value.consts)
        return tuple(map(rewritten, value)) if type(value) is tuple else value

    def rounded(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = jaxpr_as_fun(rewritten(traced))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rounded


def _operation(old: JaxprEqn, rewritten: Callable[[Any], Any]) -> JaxprEqn:
    if old.primitive.name not in ("dot_general", "conv_general_dilated"):
        return old.replace(params={name: rewritten(x) for name, x in old.params.items()})
    factors: list[Any] = [each.aval for each in old.invars]
    if old.params["precision"] is not None or any(x.dtype != jnp.float32 for x in factors):
        return old
    (call,) = jax.make_jaxpr(jax.jit(partial(_product, old)))(*factors).eqns
    return call.replace(invars=old.invars, outvars=old.outvars)


def _product(old: JaxprEqn, *factors: Array) -> Array:
    if on_cpu():  # the same values, in the type that it multiplies fastest
        return old.primitive.bind(
            *(jax.lax.reduce_precision(x, 8, 7) for x in factors), **old.params
        )
    # A GPU's bfloat16 convolution sums in float32 too, but gives bfloat16.
    result = jnp.dtype("float32" if old.primitive.name == "dot_general" else "bfloat16")
    settings = {**old.params, "preferred_element_type": result}
    halves = (x.astype(jnp.bfloat16) for x in factors)
    return old.primitive.bind(*halves, **settings).astype(jnp.float32)
