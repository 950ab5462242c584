"""Covariates as dense features."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float, Int

from tcnjax.layers.batch import Batch
from tcnjax.layers.dense import product

_ONE_HOT_UP_TO = 32


class Embed(nn.Module):
    """Vectors for categorical covariates, side by side. Each column of codes has its own table.

    Codes count from 1. Code 0, the unknown category, is the zero vector.

    Args:
        sizes: The number of categories in each column.
        width: Of each vector. Default: the fourth root of that number, kept within 3 to 100.

    Example:
        >>> embed, codes = layers.Embed((7, 100)), jnp.ones((8, 16, 2), int)
        >>> embed.apply(embed.init(key, codes), codes).shape
        (8, 16, 7)
    """

    sizes: tuple[int, ...]
    width: int | None = None

    @nn.compact
    def __call__(self, codes: Int[Array, "*shape columns"]) -> Float[Array, "*shape width"]:
        vectors = []
        for column, size in enumerate(self.sizes):
            width = embedding_width(size) if self.width is None else self.width
            table = self.param(f"table_{column}", nn.initializers.normal(0.1), (size, width))
            code = codes[..., column] - 1
            if size <= _ONE_HOT_UP_TO:  # the gradient is then a product, not a scatter
                vectors.append(jax.nn.one_hot(code, size, dtype=table.dtype) @ table)
            else:
                vectors.append(jnp.where(code[..., None] >= 0, table[jnp.maximum(code, 0)], 0))
        return jnp.concatenate(vectors, -1) if vectors else jnp.zeros((*codes.shape[:-1], 0))


def embedding_width(categories: int) -> int:
    """The fourth root, rounded up and kept within 3 to 100."""
    return next((width for width in range(3, 100) if width**4 >= categories), 100)


class Features(NamedTuple):
    """Numeric covariates with the embedded categorical ones."""

    static: Float[Array, "batch static"]
    past: Float[Array, "batch history past"]
    known: Float[Array, "batch reach known"]


class Covariates(nn.Module):
    """All the covariates of a ``core.Batch`` as numbers, with the categorical ones embedded.

    It gives a named tuple: ``static`` as ``[batch, channels]``, ``past`` over the history, and
    ``known`` over the history and the horizon. That last has the age and the calendar too.

    Args:
        embedding: Width for the id and each static category, or 0 for none. Default: as ``Embed``.
        ids: Embed the series' id. Default: yes.

    Example:
        >>> features, _ = layers.Covariates(4).init_with_output(key, batch)
        >>> features.static.shape, features.known.shape[:2]
        ((8, 4), (8, 35))
    """

    embedding: int | None = None
    ids: bool = True

    @nn.compact
    def __call__(self, batch: Batch) -> Features:
        spec = batch.spec
        first = len(spec.static_sizes) if self.embedding == 0 else int(not self.ids)
        static = Embed(spec.static_sizes[first:], self.embedding, name="static")
        parts = (
            (batch.static, static(batch.static_codes[:, first:])),
            (batch.past, Embed(spec.past_sizes, name="past")(batch.past_codes)),
            (batch.known, Embed(spec.future_sizes, name="known")(batch.known_codes)),
        )
        return Features(*(jnp.concatenate([*map(batch.cast, both)], -1) for both in parts))


def over_time(static: Float[Array, "batch n"], steps: int) -> Float[Array, "batch steps n"]:
    """The same features at each step."""
    return jnp.broadcast_to(static[:, None], (static.shape[0], steps, static.shape[1]))


class Project(nn.Module):
    """A dense layer on features that vary over time joined to static ones, multiplied apart."""

    features: int

    @nn.compact
    def __call__(
        self, varying: Float[Array, "batch *steps n"], static: Float[Array, "batch m"]
    ) -> Float[Array, "batch *steps features"]:
        split = varying.shape[-1]
        shape = (split + static.shape[-1], self.features)
        kernel = self.param("kernel", nn.initializers.lecun_uniform(), shape)
        bias = self.param("bias", nn.initializers.zeros, (1, self.features))
        constant = static @ kernel[split:] + bias
        between = range(1, varying.ndim - 1)
        return product(varying, kernel[:split]) + jnp.expand_dims(constant, between)
