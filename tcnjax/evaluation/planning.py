"""What a fit would need on the devices, from shapes alone. No weight is made."""

import math
from typing import Any, NamedTuple

import jax

from tcnjax.config import FitConfig
from tcnjax.core.setup import ConfiguredModel
from tcnjax.data.history import History
from tcnjax.models.composition import composition
from tcnjax.runtime import hosts
from tcnjax.runtime.devices import DeviceState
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
    settings = (config.horizon, config.preparation, config.season, hosts.pool)
    configured = as_compiled(ConfiguredModel.of(history, config.model, *settings), config.training)
    training, parts = settle(config.training, configured), composition(configured.model)
    panel, found, finished = configured.encode(history), [], dict[str, Any]()
    for stage in (stages := parts.stages()):
        own = for_stage(training, stage, stage is stages[-1])
        spec = configured.training_spec
        devices = DeviceState(stage.model, spec, panel, own, parts.copies, parts.same_batches)
        devices.draw_before(panel.lengths)
        state, block = devices.shapes(finished)
        if (key := (devices.train, str(jax.tree.map(_bytes, (state, block))))) not in _compiled:
            lowered = devices.train.jitted.lower(state, block, *devices.no_steps())
            _compiled[key] = planned_bytes(lowered.compile())
        kept = (state if own.validation and stage.forecasts else (), devices.placed)
        size = _compiled[key] + sum(map(_bytes, jax.tree.leaves(kept)))
        found.append(Need(stage.name, dict(devices.layout.mesh.shape), own.steps or 0, size))
        finished[stage.name] = state.variables
    return found


def planned_bytes(compiled: Any) -> int:
    """The memory that the compiler plans for a program on one device."""
    memory = compiled.memory_analysis()
    held = sum(getattr(memory, f"{part}_size_in_bytes") for part in ("argument", "output", "temp"))
    return held - memory.alias_size_in_bytes


def _bytes(array: Any) -> int:
    return math.prod(array.sharding.shard_shape(array.shape)) * array.dtype.itemsize
