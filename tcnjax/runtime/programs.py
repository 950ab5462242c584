"""The pure steps, compiled for a mesh. Equal settings share their programs.

Drawing is a program of its own, so the train step does not depend on the data's size. It gives a
block: the batches of several steps in a row. The train program loops over any part of a block, so
that XLA keeps its buffers from step to step, and an accelerator does not wait for the host.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax.traverse_util import flatten_dict
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P
from jaxtyping import Array, Float, Int, UInt32

from tcnjax.config import Training
from tcnjax.core import step as pure
from tcnjax.core.optimizer import clipped, make_optimizer, schedule_at
from tcnjax.core.packing import is_member
from tcnjax.core.rewriting import with_bfloat16_products
from tcnjax.core.sampling import Sampler, draw_batch
from tcnjax.core.sowing import without_sown
from tcnjax.core.statistics import STATISTICS, toward_batch
from tcnjax.data.panel import Panel
from tcnjax.layers import noise
from tcnjax.layers.batch import Batch, Spec
from tcnjax.layers.forms import on_cpu
from tcnjax.models.base import Model, Variables
from tcnjax.runtime.building import Program
from tcnjax.runtime.compiler import jit
from tcnjax.runtime.mesh import DATA, MEMBER, axis_or_none, member_specs, placed_once

Function = Callable[..., Any]
_KEPT = 32  # programs; the oldest are dropped, so that a long search does not fill the memory


@dataclass(frozen=True)
class Placement:
    """A mesh, and whether every array is ``stacked``: one slice for each member of an ensemble.

    With ``same_batches``, the training batches are not: the members share them.
    """

    mesh: Mesh
    stacked: bool = False
    same_batches: bool = False

    @property
    def each(self) -> P:
        """How to split an array that has one entry for each member of an ensemble."""
        return P(MEMBER) if self.stacked else P()

    @property
    def batches(self) -> P:
        """How to split a batch."""
        return P(MEMBER, DATA) if self.stacked else P(DATA)

    @property
    def blocks(self) -> P:
        """How to split a block of batches."""
        return P(MEMBER, None, DATA) if self.stacked and not self.same_batches else P(None, DATA)

    @property
    def member_axis(self) -> str | None:
        """The axis that a model with members of its own reduces over."""
        return None if self.stacked else axis_or_none(self.mesh, MEMBER)

    def specs(self, tree: Any) -> Any:
        """How to split weights, or a training state."""
        return member_specs(tree, self.stacked)

    def over_members(self, function: Function) -> Function:
        """Map ``function`` over the members of an ensemble, if there are any."""
        return jax.vmap(function) if self.stacked else function

    def over_block(self, function: Function) -> Function:
        """The same for ``function(block, *rest)``. On a shared block, each has its own dropout."""
        if not self.same_batches:
            return self.over_members(function)

        def one(number: Array, block: Batch, *rest: Any) -> Any:
            return function(block.but(seeds=block.seeds ^ noise.mix(number)), *rest)

        def each(block: Batch, *rest: Any) -> Any:
            count = len(jax.tree.leaves(rest)[0])
            numbers = (jax.lax.axis_index(MEMBER) * count + jnp.arange(count)).astype(jnp.uint32)
            return jax.vmap(one, (0, None, *(0,) * len(rest)))(numbers, block, *rest)

        return each

    def spread(self, function: Function, inputs: Any, outputs: Any) -> Function:
        """Run ``function`` on each device's part of its inputs."""
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=inputs, out_specs=outputs, check_vma=False
        )

    def borrowed(self, model: Model, spec: Spec) -> Variables | None:
        """The last argument of the programs that train and run ``model``."""
        return placed_once(model.borrowed, spec.dtype, self.mesh) if model.borrows_weights else None

    def named(self, batch: Batch) -> Batch:
        """Tell ``batch`` the names of the axes that it is split over."""
        return batch.but(data_axis=axis_or_none(self.mesh, DATA), member_axis=self.member_axis)


@dataclass(frozen=True)
class StepOptions:
    """The training settings that are constants of the compiled train step."""

    optimizer: Any  # a name, or optax's
    weight_decay: float
    clip_norm: float
    schedule: Any  # likewise
    warmup: float
    average: bool
    remat: bool
    rounded: bool = False  # whether the factors of products are rounded to bfloat16
    steps: int = 0  # that an optax schedule counts

    @classmethod
    def of(cls, training: Training) -> "StepOptions":
        """From settings of which none is open."""
        compiled = ("optimizer", "weight_decay", "clip_norm", "schedule", "warmup", "remat")
        return cls(
            **{name: getattr(training, name) for name in compiled},
            average=bool(training.average),
            rounded=training.precision == "bfloat16-products",
            steps=(training.steps or 0) * callable(training.schedule),
        )

    def optimizer_on(self, layout: Placement) -> optax.GradientTransformation:
        """Make the optimiser for weights that are laid out as ``layout``."""
        if not isinstance(self.optimizer, str):
            return clipped(self.optimizer, self.clip_norm)
        return make_optimizer(self.optimizer, self.weight_decay, self.clip_norm, layout.member_axis)

    def rate_at(self, progress: Float[Array, " n"]) -> Float[Array, " n"]:
        """The schedule's factor on the learning rate."""
        if isinstance(self.schedule, str):
            return schedule_at(self.schedule, self.warmup, progress)
        counts = jnp.round(progress * self.steps).astype(jnp.int32)
        return jax.vmap(lambda count: jnp.asarray(self.schedule(count), jnp.float32))(counts)


def batch_at(block: Batch, index: int | Int[Array, ""]) -> Batch:
    """One of a block's batches."""
    return jax.tree.map(
        lambda x: jax.lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False),
        block,
    )


@functools.lru_cache(_KEPT)
def draw_program(
    layout: Placement, spec: Spec, size: int, id_dropout: float, recency: float
) -> Program:
    """``draw(panel, sampler, seeds, steps, dropout)``: the block of a seed and of step numbers."""
    each = Placement(layout.mesh) if layout.same_batches else layout

    def local(panel: Panel, sampler: Sampler, seeds: Array, steps: Array, dropout: Array) -> Batch:
        def one(seed: UInt32[Array, ""], step: UInt32[Array, ""]) -> Batch:
            shard = (jax.lax.axis_index(DATA), layout.mesh.shape[DATA])
            batch = draw_batch(
                panel, sampler, spec, jax.random.fold_in(noise.quick_key(seed), step), size,
                id_dropout=id_dropout, recency=recency, shard=shard,
            )  # fmt: skip
            return batch.but(dropout=batch.dropout * dropout)

        return each.over_members(lambda seed: jax.vmap(one, (None, 0))(seed, steps))(seeds)

    def draw(panel: Panel, sampler: Sampler, seeds: Array, *rest: Array) -> Batch:
        return layout.spread(local, (P(), P(), each.each, P(), P()), layout.blocks)(
            panel, sampler, seeds[0] if layout.same_batches else seeds, *rest
        )

    return Program(jit(draw, effort=1))


@functools.lru_cache(_KEPT)
def init_program(layout: Placement, model: Model, options: StepOptions) -> Program:
    """``start(block, seeds, finished)``: a fresh state, each member's made where it lives."""

    def start(block: Batch, seeds: Array, finished: dict[str, Variables]) -> pure.TrainState:
        def one(block: Batch, seed: Array, finished: dict[str, Variables]) -> pure.TrainState:
            batch = layout.named(batch_at(block, 0))
            fresh = without_sown_values(
                model, pure.init(model, batch, noise.quick_key(seed)), batch
            )
            variables = model.adopt_stages(fresh, finished)
            optimizer = options.optimizer_on(layout)
            state = pure.init_state(variables, optimizer, average=options.average)
            return _parted(state, layout.stacked)

        inputs = (layout.blocks, layout.each, layout.specs(finished))
        spread = layout.spread(layout.over_block(one), inputs, (P(MEMBER), P()))
        parts = spread(block, seeds, finished)
        return jax.tree.map(lambda a, b: b if a is None else a, *parts, is_leaf=lambda x: x is None)

    return Program(jit(start, effort=0))


def without_sown_values(model: Model, variables: Variables, batch: Batch) -> Variables:
    """Without what the model sows, which nothing here reads."""
    if not any(type(value) is tuple for value in flatten_dict(variables).values()):
        return variables
    rngs = noise.streams(jnp.uint32(0))
    run = functools.partial(model.apply, method="loss", rngs=rngs, mutable=list(variables))
    return without_sown(variables, jax.eval_shape(run, variables, batch)[1])


def _parted(tree: Any, stacked: bool) -> Any:
    """The arrays that the mesh splits, and the others; each with None in the other's places."""
    return tuple(
        jax.tree.map_with_path(
            lambda path, x, own=own: x if (stacked or is_member(path)) == own else None, tree
        )
        for own in (True, False)
    )


@functools.lru_cache(_KEPT)
def step_program(layout: Placement, model: Model, options: StepOptions) -> Program:
    """``train(state, block, controls, span, borrowed)``, which donates the state.

    It takes the block's steps from ``span[0]`` up to ``span[1]``. One program serves every span, so
    the weights do not depend on how the steps are grouped. For each step, ``controls`` holds the
    peak learning rate, the progress from 0 to 1, the moving average's rate and the weight decay.
    """

    def exact(
        state: pure.TrainState, batch: Batch, rate: Array, ema_rate: Array, decay: Any
    ) -> Any:
        optimizer = replace(options, weight_decay=decay).optimizer_on(layout)
        parts = _parts(model, state, batch)
        step = functools.partial(pure.train_step, model, optimizer, state, layout.named(batch))
        return step(rate=rate, pull=ema_rate, remat=options.remat, parts=parts)

    take = with_bfloat16_products(exact) if options.rounded else exact

    def one(
        span: Int[Array, " 2"],
        borrowed: Variables | None,
        block: Batch,
        state: pure.TrainState,
        controls: Float[Array, "n 4"],
    ) -> Any:
        rates = controls[:, 0] * options.rate_at(controls[:, 1])

        def step(index: Array, carried: tuple[pure.TrainState, pure.StepInfo]) -> Any:
            batch = batch_at(block, index).but(precomputed=borrowed)
            state, info = take(carried[0], batch, rates[index], *controls[index, 2:])
            record = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
            return state, jax.tree.map(record, carried[1], info)

        infos = pure.StepInfo(*(jnp.zeros(len(controls), kind) for kind in ("f4", bool, "f4")))
        return jax.lax.fori_loop(span[0], span[1], step, (state, infos))

    def local(span: Array, borrowed: Any, *each: Any) -> Any:
        return layout.over_block(functools.partial(one, span, borrowed))(*each)

    def train(
        state: pure.TrainState, block: Batch, controls: Array, span: Array, borrowed: Any = None
    ) -> Any:
        specs = layout.specs(state)
        inputs = (P(), P(), layout.blocks, specs, layout.each)
        spread = layout.spread(local, inputs, (specs, layout.each))
        return spread(span, borrowed, block, state, controls)

    return Program(jit(train, plain_loops=model.plain_loops, donate_argnums=0))


def _parts(model: Model, state: pure.TrainState, batch: Batch) -> int:
    """Into how many equal parts to cut a batch, so that each stays in a CPU's cache."""
    if state.stats or not (model.steps_at_once and on_cpu()):
        return 1
    windows, steps = batch.y.shape
    most = min(max(model.steps_at_once // steps, 1), windows)
    return next((windows // n for n in range(most, most // 4, -1) if windows % n == 0), 1)


@functools.lru_cache(_KEPT)
def choose_program(layout: Placement) -> Program:
    """``choose(better, new, old)``: each member's state from ``new`` where it is ``better``."""

    def one(better: Array, new: Any, old: Any) -> Any:
        return jax.tree.map(functools.partial(jnp.where, better), new, old)

    def choose(*arguments: Any) -> Any:
        return layout.spread(layout.over_members(one), layout.each, layout.each)(*arguments)

    return Program(jit(choose, effort=0))


@functools.lru_cache(_KEPT)
def statistics_program(layout: Placement, model: Model) -> Program:
    """``move(variables, block, index, share)``: ``toward_batch`` on the mesh."""

    def local(variables: Variables, block: Batch, index: Array, share: Array) -> Variables:
        def one(block: Batch, variables: Variables) -> Variables:
            return toward_batch(model, variables, layout.named(batch_at(block, index)), share)

        return layout.over_block(one)(block, variables)

    def move(variables: Variables, *arguments: Any) -> Variables:
        specs = layout.specs(variables)
        inputs = (specs, layout.blocks, P(), P())
        return layout.spread(local, inputs, specs[STATISTICS])(variables, *arguments)

    return Program(jit(move, plain_loops=model.plain_loops, effort=1))


@functools.lru_cache(_KEPT)
def apply_program(layout: Placement, model: Model, function: Function) -> Program:
    """``run(variables, batch, borrowed)``: ``function(model, variables, batch)`` on the mesh."""

    def local(variables: Variables, batch: Batch, borrowed: Any) -> Any:
        batch = batch.but(member_axis=layout.member_axis, precomputed=borrowed)
        return layout.over_members(lambda own: function(model, own, batch))(variables)

    def run(variables: Variables, batch: Batch, borrowed: Any = None) -> Any:
        inputs = (layout.specs(variables), P(DATA), P())
        return layout.spread(local, inputs, layout.batches)(variables, batch, borrowed)

    return Program(jit(run, plain_loops=model.plain_loops))
