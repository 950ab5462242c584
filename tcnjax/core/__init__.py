"""Pure functions over pytrees, for those who own their training loop. See docs/core.md."""

import importlib
from typing import TYPE_CHECKING, Any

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
from tcnjax.models import Autoregressive, Direct, Model
from tcnjax.models.settings import Summary
from tcnjax.nn.batch import Batch, Spec
from tcnjax.nn.heads import Head
from tcnjax.nn.layers.scaling import Scale
from tcnjax.nn.levels import LEVELS

if TYPE_CHECKING:
    from tcnjax.runtime.compiler import jit
    from tcnjax.runtime.tables import prepare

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
    """``jit`` asks the machine and ``prepare`` reads files, so they live in ``runtime``."""
    if name not in ("jit", "prepare"):
        raise AttributeError(f"module 'tcnjax.core' has no attribute {name!r}")
    home = "compiler" if name == "jit" else "tables"
    return getattr(importlib.import_module(f"tcnjax.runtime.{home}"), name)
