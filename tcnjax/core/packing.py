"""Treating the small weights as one vector: XLA compiles a kernel for each array it updates."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from tcnjax.models.base import MEMBERS

# Checkpoints hold the optimiser's state in this layout, so it is part of their format.
_SMALL = 2**16


def is_member(path: jax.tree_util.KeyPath) -> bool:
    """Whether the array at ``path`` has a leading axis of members."""
    return any(str(getattr(entry, "key", "")).partition(":")[0] == MEMBERS for entry in path)


def pack(tree: Any) -> dict[str, Any]:
    """Join the small arrays into the vector ``small``. ``rest`` is the tree without them."""
    rest = jax.tree.map_with_path(
        lambda path, x: x if is_member(path) or x.size > _SMALL else None, tree
    )
    pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(rest, is_leaf=_is_none), strict=True)
    small = jnp.concatenate([jnp.zeros(1), *(x.ravel() for x, kept in pairs if kept is None)])
    return {"small": jax.lax.optimization_barrier(small), "rest": rest}


def unpack(packed: dict[str, Any], like: Any) -> Any:
    """The inverse of ``pack``."""
    leaves, first, small = [], 1, jax.lax.optimization_barrier(packed["small"])
    rest = jax.tree.leaves(packed["rest"], is_leaf=_is_none)
    for x, kept in zip(jax.tree.leaves(like), rest, strict=True):
        if kept is None:
            kept = jax.lax.slice(small, [first], [first + x.size]).reshape(x.shape).astype(x.dtype)
            first += x.size
        leaves.append(kept)
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def on_packed(inner: optax.GradientTransformation) -> optax.GradientTransformation:
    """Run an optimiser on the packed weights. It must not depend on the shapes of the arrays."""

    def update(grads: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        updates, state = inner.update(pack(grads), state, pack(params))
        return unpack(updates, grads), state

    return optax.GradientTransformation(lambda params: inner.init(pack(params)), update)


def global_norm(tree: Any, member_axis: str | None = None) -> Float[Array, ""]:
    """The norm of all of ``tree``, members on other devices included."""
    squares = [jnp.zeros(()), jnp.zeros(())]
    for path, leaf in jax.tree.leaves_with_path(tree):
        squares[is_member(path)] += jnp.sum(leaf * leaf)
    shared, own = squares
    return jnp.sqrt(shared + (jax.lax.psum(own, member_axis) if member_axis else own))


def _is_none(value: object) -> bool:
    return value is None
