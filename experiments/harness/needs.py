"""What a fit would need on the devices, from shapes alone. No weight is made."""

import math
from typing import Any, NamedTuple

import jax

from tcnjax.config import FitConfig
from tcnjax.core.setup import ConfiguredModel
from tcnjax.core.step import TrainState
from tcnjax.data.history import History
from tcnjax.layers.batch import Batch
from tcnjax.models.base import Variables
from tcnjax.profiling.arithmetic import planned_bytes
from tcnjax.runtime import programs
from tcnjax.runtime.devices import DeviceState
from tcnjax.runtime.mesh import as_placed
from tcnjax.training.settings import as_compiled, for_stage, settle

_compiled: dict[object, int] = {}  # many fits share a program


class Need(NamedTuple):
    """One stage of a fit."""

    stage: str
    mesh: dict[str, int]
    steps: int
    size: int  # in bytes, on each device


def needs(config: FitConfig, history: History) -> list[Need]:
    """The memory is the compiler's plan for the train step, the best state so far, and the data."""
    configured = as_compiled(ConfiguredModel.under(config, history), config.training)
    training, model = settle(config.training, configured), configured.model
    panel, found, finished = configured.encode(history), [], dict[str, Any]()
    for stage in (stages := model.training_stages()):
        own = for_stage(training, stage, stage is stages[-1])
        spec = configured.training_spec
        devices = DeviceState(
            stage.model, spec, panel, own, model.member_copies, model.shares_batches
        )
        devices.draw_before(panel.lengths)
        state, block = _shapes(devices, finished)
        if (key := (devices.train, str(jax.tree.map(_bytes, (state, block))))) not in _compiled:
            lowered = devices.train.jitted.lower(state, block, *devices.no_steps())
            _compiled[key] = planned_bytes(lowered.compile())
        kept = (state if own.validation and stage.forecasts else (), devices.placed)
        size = _compiled[key] + sum(map(_bytes, jax.tree.leaves(kept)))
        found.append(Need(stage.name, dict(devices.layout.mesh.shape), own.steps or 0, size))
        finished[stage.name] = state.variables
    return found


def _bytes(array: Any) -> int:
    return math.prod(array.sharding.shard_shape(array.shape)) * array.dtype.itemsize


def _shapes(devices: DeviceState, finished: dict[str, Variables]) -> tuple[TrainState, Batch]:
    """Of the state and of a block, with their places on the mesh. Nothing is compiled."""
    layout, start = (
        devices.layout,
        programs.init_program(devices.layout, devices.model, devices.options),
    )
    block = as_placed(
        devices.draw.jitted.eval_shape(*devices.draw_arguments(0)), layout.mesh, layout.blocks
    )
    finished = as_placed(finished, layout.mesh, layout.specs(finished))
    state = start.jitted.eval_shape(block, devices.seeds, finished)
    return as_placed(state, layout.mesh, layout.specs(state)), block
