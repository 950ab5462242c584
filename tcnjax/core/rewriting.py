"""Replacing some operations of a traced function, whichever layer or backward pass has them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jaxtyping import Array

from tcnjax.layers.forms import on_cpu

Function = Callable[..., Any]


def _rewritten(function: Function, rule: Callable[[JaxprEqn], Function | None]) -> Function:
    """The ``rule`` gives the function that takes an operation's place, or None to keep it."""

    def operation(old: JaxprEqn) -> JaxprEqn:
        if (new := rule(old)) is None:
            return old.replace(params={name: within(x) for name, x in old.params.items()})
        (call,) = jax.make_jaxpr(new)(*(each.aval for each in old.invars)).eqns
        return call.replace(invars=old.invars, outvars=old.outvars)

    def within(value: Any) -> Any:
        """A traced function, or a setting of one of its operations, such as a loop's body."""
        if isinstance(value, Jaxpr):
            return value.replace(eqns=list(map(operation, value.eqns)))
        if isinstance(value, ClosedJaxpr):
            return ClosedJaxpr(within(value.jaxpr), value.consts)
        return tuple(map(within, value)) if type(value) is tuple else value

    def changed(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = jaxpr_as_fun(within(traced))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return changed


def with_finite_slopes(function: Function) -> Function:
    """The same values, with derivatives that stay finite at a tiny divisor and at the root of 0.

    JAX squares a divisor, which overflows below 1e-19, and 0 times that is NaN.
    """

    def rule(old: JaxprEqn) -> Function | None:
        if old.primitive.name not in _FINITE:
            return None
        last: Any = old.invars[-1]
        return (
            _FINITE[old.primitive.name]
            if last.aval.dtype.kind == "f" and not isinstance(last, Literal)
            else None
        )

    return _rewritten(function, rule)


@jax.custom_jvp
def _quotient(a: Array, b: Array) -> Array:
    return jax.lax.div(a, b)


@jax.custom_jvp
def _root(x: Array) -> Array:
    return jax.lax.sqrt(x)


_quotient.defjvps(lambda da, q, a, b: da / b, lambda db, q, a, b: -(db * q) / b)
_root.defjvps(lambda dx, root, x: dx / jnp.where(root > 0, 2 * root, jnp.inf))
_FINITE: dict[str, Function] = {"div": jax.jit(_quotient), "sqrt": jax.jit(_root)}


def with_bfloat16_products(function: Function) -> Function:
    """Round the factors of matrix products and convolutions, unless they ask for a precision of
    their own. Sums stay in float32.

    JAX's own setting for this passes over convolutions, and a CPU ignores it.
    """

    def rule(old: JaxprEqn) -> Function | None:
        if old.primitive.name not in ("dot_general", "conv_general_dilated"):
            return None
        factors: list[Any] = [each.aval for each in old.invars]
        kept = old.params["precision"] is not None or any(x.dtype != jnp.float32 for x in factors)
        return None if kept else jax.jit(partial(_product, old))

    return _rewritten(function, rule)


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
