"""Divide and conquer, which Forchestra's paper sets against its conductor (section V-B)."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Float

import tcnjax as tj
from tcnjax.layers.batch import Batch
from tcnjax.models.base import MEMBERS, Stage, Variables
from tcnjax.models.naming import settings_of


class DnC(tj.Forchestra):
    """Each predictor is fine-tuned on one cluster of series, and forecasts it alone.

    ``clusters`` has the cluster of each series, in the order of the training table.
    """

    clusters: tuple[int, ...] = ()

    def member_weights(self, batch: Batch) -> Float[Array, "batch members"]:
        return jax.nn.one_hot(jnp.array(self.clusters)[batch.static_codes[:, 0] - 1], self.size)


class ForchDnC(tj.Forchestra):
    """A Forchestra that starts from DnC's predictors. With those frozen it is the paper's
    Forch-DnC, and otherwise its Forch-DnC+."""

    clusters: tuple[int, ...] = ()

    @nn.nowrap
    def training_stages(self) -> tuple[Stage, ...]:
        first, *later = super().training_stages()
        return (first, Stage("divided", converted(self, DnC, freeze=())), *later)

    @nn.nowrap
    def adopt_stages(self, variables: Variables, finished: Mapping[str, Variables]) -> Variables:
        adopted = super().adopt_stages(variables, finished)
        for name, tree in finished["divided"].items():
            adopted[name][MEMBERS] = tree[MEMBERS]
        return adopted


def converted(model: tj.Forchestra, kind: type, **changes: object) -> tj.Forchestra:
    """A model of another ``kind`` with the same settings, but for ``changes``."""
    return kind(**{name: getattr(model, name) for name in settings_of(model)} | changes)
