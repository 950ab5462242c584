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

from tcnjax.config import Training
from tcnjax.core import step as pure
from tcnjax.core.optimizer import make_optimizer, schedule_at
from tcnjax.core.packing import is_member
from tcnjax.core.sampling import Sampler, draw_batch
from tcnjax.core.statistics import STATISTICS, toward_batch
from tcnjax.data.panel import Panel
from tcnjax.models.base import Model, Variables
from tcnjax.models.composition import composition
from tcnjax.nn.batch import Batch, Spec
from tcnjax.nn.layers import noise
from tcnjax.runtime.compiler import jit
from tcnjax.runtime.mesh import DATA, MEMBER, axis_or_none, member_specs

Function = Callable[..., Any]
_KEPT = 32  # programs; the oldest are dropped, so that a long search does not fill the memory
_TRACED_RATE = 0.5


def with_traced_dropout(model: Model) -> tuple[Model, float]:
    """The model to compile, and the factor on its dropout rate that goes in ``Batch.dropout``.

    The rate is then a value and not a constant, so a search over it compiles only once.
    """
    if model.traced_dropout and model.dropout > 0:
        return model.clone(dropout=_TRACED_RATE), model.dropout / _TRACED_RATE
    return model, 1.0


@dataclass(frozen=True)
class Layout:
    """A mesh, and whether every array is ``stacked``: one slice for each member of an ensemble."""

    mesh: Mesh
    stacked: bool = False

    @property
    def each(self) -> P:
        """How to split an array that has one entry for each member of an ensemble."""
        return P(MEMBER) if self.stacked else P()

    @property
    def batches(self) -> P:
        """How to split a batch."""
        return P(MEMBER, DATA) if self.stacked else P(DATA)

    @property
    def member_axis(self) -> str | None:
        """The axis that a model with members of its own reduces over."""
        return None if self.stacked else axis_or_none(self.mesh, MEMBER)

    def specs(self, tree: Any) -> Any:
        """How to split weights, or a training state."""
        return member_specs(tree, self.stacked)

    def over_copies(self, function: Function) -> Function:
        """Map ``function`` over the members of an ensemble, if there are any."""
        return jax.vmap(function) if self.stacked else function

    def spread(self, function: Function, inputs: Any, outputs: Any) -> Function:
        """Run ``function`` on each device's part of its inputs."""
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=inputs, out_specs=outputs, check_vma=False
        )

    def named(self, batch: Batch) -> Batch:
        """Tell ``batch`` the names of the axes that it is split over."""
        return batch.but(data_axis=axis_or_none(self.mesh, DATA), member_axis=self.member_axis)


@dataclass(frozen=True)
class StepOptions:
    """The training settings that are constants of the compiled train step."""

    optimizer: str
    weight_decay: float
    clip_norm: float
    schedule: str
    warmup: float
    average: bool
    remat: bool

    @classmethod
    def of(cls, training: Training) -> "StepOptions":
        """From settings of which none is open."""
        compiled = ("optimizer", "weight_decay", "clip_norm", "schedule", "warmup", "remat")
        return cls(
            **{name: getattr(training, name) for name in compiled}, average=bool(training.average)
        )

    def optimizer_on(self, layout: Layout) -> optax.GradientTransformation:
        """Make the optimiser for weights that are laid out as ``layout``."""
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
def init_program(layout: Layout, model: Model, options: StepOptions) -> Any:
    """``start(batch, seeds, finished)``: a fresh state, each member's made where it lives."""

    def start(batch: Batch, seeds: Array, finished: dict[str, Variables]) -> pure.TrainState:
        def one(batch: Batch, seed: Array, finished: dict[str, Variables]) -> pure.TrainState:
            variables = composition(model).adopt(
                pure.init(model, layout.named(batch), noise.quick_key(seed)), finished
            )
            state = pure.init_state(
                variables, options.optimizer_on(layout), average=options.average
            )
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
def step_program(layout: Layout, model: Model, options: StepOptions) -> Any:
    """``train(state, batch, controls)``, which donates the state.

    ``controls`` holds the peak learning rate, the progress from 0 to 1 and the average's pull.
    """

    def one(state: pure.TrainState, batch: Batch, controls: Float[Array, " 3"]) -> Any:
        rate = controls[0] * schedule_at(options.schedule, options.warmup, controls[1])
        return pure.train_step(
            model, options.optimizer_on(layout), state, layout.named(batch),
            rate=rate, pull=controls[2], remat=options.remat,
        )  # fmt: skip

    def train(state: pure.TrainState, batch: Batch, controls: Array) -> Any:
        specs = layout.specs(state)
        inputs = (specs, layout.batches, layout.each)
        return layout.spread(layout.over_copies(one), inputs, (specs, layout.each))(
            state, batch, controls
        )

    return jit(train, plain_loops=model.plain_loops, donate_argnums=0)


@functools.lru_cache(_KEPT)
def statistics_program(layout: Layout, model: Model) -> Any:
    """``move(variables, batch, share)``: ``toward_batch`` on the mesh."""

    def local(variables: Variables, batch: Batch, share: Array) -> Variables:
        return layout.over_copies(lambda v, b: toward_batch(model, v, layout.named(b), share))(
            variables, batch
        )

    def move(variables: Variables, batch: Batch, share: Array) -> Variables:
        specs = layout.specs(variables)
        return layout.spread(local, (specs, layout.batches, P()), specs[STATISTICS])(
            variables, batch, share
        )

    return jit(move, plain_loops=model.plain_loops, effort=1)


@functools.lru_cache(_KEPT)
def apply_program(layout: Layout, model: Model, function: Function) -> Any:
    """``run(variables, batch)``, which calls ``function(model, variables, batch)`` on the mesh."""

    def local(variables: Variables, batch: Batch) -> Any:
        batch = batch.but(member_axis=layout.member_axis)
        return layout.over_copies(lambda own: function(model, own, batch))(variables)

    def run(variables: Variables, batch: Batch) -> Any:
        return layout.spread(local, (layout.specs(variables), P(DATA)), layout.batches)(
            variables, batch
        )

    return jit(run, plain_loops=model.plain_loops)
