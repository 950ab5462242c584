"""What a network needs on a data set, from its shapes alone."""

from functools import partial
from typing import Any

import jax

from experiments.datasets.protocols import Data
from tcnjax import core


def _abstract(data: Data, model: core.Model, size: int) -> tuple[core.Model, Any, Any]:
    model, spec, panel = core.prepare(data.table, model, horizon=data.horizon, **data.roles)
    key, sampler = jax.random.key(0), core.make_sampler(panel)
    batch = jax.eval_shape(lambda: core.draw_batch(panel, sampler, spec, key, size))
    return model, batch, jax.eval_shape(partial(core.init, model), batch, key)


def parameters(data: Data, model: core.Model) -> int:
    """The number of weights."""
    return sum(leaf.size for leaf in jax.tree.leaves(_abstract(data, model, 1)[2]["params"]))


def step_megabytes(data: Data, model: core.Model, batch_size: int) -> float:
    """The memory that XLA plans for one training step."""
    (model, batch, variables), optimizer = _abstract(data, model, batch_size), core.make_optimizer()
    state = jax.eval_shape(partial(core.init_state, optimizer=optimizer), variables)
    step = core.jit(partial(core.train_step, model, optimizer), donate_argnums=0)
    memory = step.lower(state, batch).compile().memory_analysis()
    return (memory.argument_size_in_bytes + memory.temp_size_in_bytes) / 2**20
