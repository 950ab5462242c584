"""The pure steps, compiled for a mesh. Equal settings share their programs.

Drawing a batch is a program of its own, so the train step does not depend on the data's size.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import optax
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P
from jaxtyping import Array, Float, UInt32

from tcnjax.batch import Batch, Spec
from tcnjax.core import step as pure
from tcnjax.core.compiler import jit
from tcnjax.core.mesh import DATA, MEMBER, axis_or_none, member_specs
from tcnjax.core.optimizer import make_optimizer, schedule_at
from tcnjax.core.packing import is_member
from tcnjax.core.sampling import Sampler, draw_batch
from tcnjax.data.panel import Panel
from tcnjax.layers import noise
from tcnjax.models.base import Model, Variables

Function = Callable[..., Any]
_KEPT = 32  # programs; the oldest are dropped, so that a long search does not fill the memory


@dataclass(frozen=True)
class Layout:
    """A mesh, and whether everything has a leading axis of copies that train apart."""

    mesh: Mesh
    stacked: bool = False

    @property
    def each(self) -> P:
        """The spec of something that each copy has one of."""
        return P(MEMBER) if self.stacked else P()

    @property
    def batches(self) -> P:
        """The spec of a batch."""
        return P(MEMBER, DATA) if self.stacked else P(DATA)

    @property
    def member_axis(self) -> str | None:
        """The axis that a model with members of its own reduces over."""
        return None if self.stacked else axis_or_none(self.mesh, MEMBER)

    def specs(self, tree: Any) -> Any:
        """The specs of weights, or of a training state."""
        return member_specs(tree, self.stacked)

    def over_copies(self, function: Function) -> Function:
        """``function`` for each copy."""
        return jax.vmap(function) if self.stacked else function

    def spread(self, function: Function, inputs: Any, outputs: Any) -> Function:
        """``function`` on each device's part."""
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=inputs, out_specs=outputs, check_vma=False
        )

    def named(self, batch: Batch) -> Batch:
        """``batch``, knowing the axes that it is spread over."""
        return batch.but(data_axis=axis_or_none(self.mesh, DATA), member_axis=self.member_axis)


@dataclass(frozen=True)
class Method:
    """The training settings that are compiled in."""

    optimizer: str
    weight_decay: float
    clip_norm: float
    schedule: str
    warmup: float
    average: bool
    remat: bool

    def optimizer_on(self, layout: Layout) -> optax.GradientTransformation:
        """The optimiser."""
        return make_optimizer(self.optimizer, self.weight_decay, self.clip_norm, layout.member_axis)


@functools.lru_cache(_KEPT)
def draw_program(layout: Layout, spec: Spec, size: int, id_dropout: float, recency: float) -> Any:
    """``draw(panel, sampler, seeds, step, dropout)``: the batch of a seed and a step number."""

    def local(panel: Panel, sampler: Sampler, seeds: Array, step: Array, dropout: Array) -> Batch:
        def one(seed: UInt32[Array, ""]) -> Batch:
            shard = (jax.lax.axis_index(DATA), layout.mesh.shape[DATA])
            batch = draw_batch(
                panel, sampler, spec, jax.random.fold_in(noise.quick_key(seed), step), size,
                id_dropout=id_dropout, recency=recency, shard=shard,
            )  # fmt: skip
            return batch.but(dropout=batch.dropout * dropout)

        return layout.over_copies(one)(seeds)

    def draw(*arguments: Any) -> Batch:
        return layout.spread(local, (P(DATA), P(DATA), layout.each, P(), P()), layout.batches)(
            *arguments
        )

    return jit(draw, effort=1)


@functools.lru_cache(_KEPT)
def init_program(layout: Layout, model: Model, method: Method) -> Any:
    """``start(batch, seeds, finished)``: a fresh state, each member's made where it lives."""

    def start(batch: Batch, seeds: Array, finished: dict[str, Variables]) -> pure.TrainState:
        def one(batch: Batch, seed: Array, finished: dict[str, Variables]) -> pure.TrainState:
            variables = model.adopt(
                pure.init(model, layout.named(batch), noise.quick_key(seed)), finished
            )
            state = pure.init_state(variables, method.optimizer_on(layout), average=method.average)
            return _parted(state, layout.stacked)

        inputs = (layout.batches, layout.each, layout.each)
        parts = layout.spread(layout.over_copies(one), inputs, (P(MEMBER), P()))(
            batch, seeds, finished
        )
        return jax.tree.map(lambda a, b: b if a is None else a, *parts, is_leaf=lambda x: x is None)

    return jit(start, effort=0)


def _parted(tree: Any, stacked: bool) -> Any:
    """The arrays that the mesh splits, and the others; each with None in the other's places."""
    return tuple(
        jax.tree.map_with_path(
            lambda path, x, own=own: x if (stacked or is_member(path)) == own else None, tree
        )
        for own in (True, False)
    )


@functools.lru_cache(_KEPT)
def step_program(layout: Layout, model: Model, method: Method) -> Any:
    """``train(state, batch, controls)``, which donates the state.

    ``controls`` holds the peak learning rate, the progress from 0 to 1 and the average's pull.
    """

    def one(state: pure.TrainState, batch: Batch, controls: Float[Array, " 3"]) -> Any:
        rate = controls[0] * schedule_at(method.schedule, method.warmup, controls[1])
        return pure.train_step(
            model, method.optimizer_on(layout), state, layout.named(batch),
            rate=rate, pull=controls[2], remat=method.remat,
        )  # fmt: skip

    def train(state: pure.TrainState, batch: Batch, controls: Array) -> Any:
        specs = layout.specs(state)
        inputs = (specs, layout.batches, layout.each)
        return layout.spread(layout.over_copies(one), inputs, (specs, layout.each))(
            state, batch, controls
        )

    return jit(train, plain_loops=model.plain_loops, donate_argnums=0)


@functools.lru_cache(_KEPT)
def apply_program(layout: Layout, model: Model, function: Function) -> Any:
    """``run(variables, batch)``: ``function(model, variables, batch)`` for one batch on the
    mesh."""

    def local(variables: Variables, batch: Batch) -> Any:
        batch = batch.but(member_axis=layout.member_axis)
        return layout.over_copies(lambda own: function(model, own, batch))(variables)

    def run(variables: Variables, batch: Batch) -> Any:
        return layout.spread(local, (layout.specs(variables), P(DATA)), layout.batches)(
            variables, batch
        )

    return jit(run, plain_loops=model.plain_loops)
