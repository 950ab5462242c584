"""Pure functions over pytrees, for those who own their training loop. See docs/core.md."""

import importlib
from typing import TYPE_CHECKING, Any

from tcnjax.core.inventory import inventory_cost
from tcnjax.core.optimizer import make_optimizer
from tcnjax.core.sampling import Sampler, draw_batch, make_sampler
from tcnjax.core.statistics import batch_statistics
from tcnjax.core.step import (
    StepInfo,
    TrainState,
    forecast,
    init,
    init_state,
    loss,
    sample_paths,
    train_step,
)
from tcnjax.core.windows import windows_at
from tcnjax.data.panel import Panel
from tcnjax.heads import Head
from tcnjax.layers.batch import Batch, Spec
from tcnjax.layers.scaling import Scale
from tcnjax.models import Autoregressive, Direct, Model
from tcnjax.models.settings import Summary
from tcnjax.uncertainty.levels import LEVELS

if TYPE_CHECKING:
    from tcnjax.pipeline.own_loop import prepare
    from tcnjax.runtime.compiler import jit

__all__ = [
    "LEVELS",
    "Autoregressive",
    "Batch",
    "Direct",
    "Head",
    "Model",
    "Panel",
    "Sampler",
    "Scale",
    "Spec",
    "StepInfo",
    "Summary",
    "TrainState",
    "batch_statistics",
    "draw_batch",
    "forecast",
    "init",
    "init_state",
    "inventory_cost",
    "jit",
    "loss",
    "make_optimizer",
    "make_sampler",
    "prepare",
    "sample_paths",
    "train_step",
    "windows_at",
]


def __getattr__(name: str) -> Any:
    """``jit`` asks the machine and ``prepare`` reads files, so they live outside the core."""
    if name not in ("jit", "prepare"):
        raise AttributeError(f"module 'tcnjax.core' has no attribute {name!r}")
    home = "runtime.compiler" if name == "jit" else "pipeline.own_loop"
    return getattr(importlib.import_module(f"tcnjax.{home}"), name)
