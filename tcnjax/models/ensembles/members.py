"""Copies of one model, stacked and run under ``vmap``. A device holds only its own."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import linen as nn
from jaxtyping import Array, Int

from tcnjax.layers import noise
from tcnjax.layers.batch import Batch
from tcnjax.models.base import VARIANT, Model
from tcnjax.models.ensembles.variants import store


def own_members(size: int, batch: Batch) -> Int[Array, " own"]:
    """The numbers of the members on this device."""
    if batch.member_axis is None:
        return jnp.arange(size)
    each = size // jax.lax.axis_size(batch.member_axis)
    return jax.lax.axis_index(batch.member_axis) * each + jnp.arange(each)


class Members(nn.Module):
    """Runs copies of a model. Name it ``MEMBERS``, so that the mesh splits its arrays."""

    size: int
    variants: tuple[int, ...] = ()  # each one's, if they differ

    @nn.compact
    def __call__(self, base: Model, method: str, batch: Batch) -> Any:
        """``base``'s method for each of this device's members, along a new first axis."""
        numbers, base = own_members(self.size, batch), base.clone(parent=None)
        batch = batch.but(member_axis=None)
        if self.is_initializing():
            keys = jax.vmap(jax.random.fold_in, (None, 0))(self.make_rng("params"), numbers)
            start = jax.vmap(lambda k: base.init({"params": k, "dropout": k}, batch, method="loss"))
            fresh = start(keys)
            if VARIANT in fresh:
                fresh[VARIANT] = {"index": jnp.int32(self.variants)[numbers]}
            store(self, fresh)
        changing = [name for name in self.variables if name != "params" and batch.training]

        def run(variables: Any, number: Array) -> Any:
            seeds = noise.mix(batch.seeds + number.astype(jnp.uint32))
            own = batch.but(seeds=seeds) if batch.training else batch
            rngs = noise.streams(seeds[0])
            return base.apply(variables, own, method=method, rngs=rngs, mutable=changing)

        results, changed = jax.vmap(run)(self.variables, numbers)
        if not self.is_initializing():
            store(self, changed)
        return results
