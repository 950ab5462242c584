"""Pure functions over pytrees, for those who own their training loop. See docs/core.md."""

from tcnjax.batch import Batch, Spec
from tcnjax.core.compiler import jit
from tcnjax.core.optimizer import make_optimizer
from tcnjax.core.problem import prepare
from tcnjax.core.sampling import Sampler, draw_batch, make_sampler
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
from tcnjax.layers.scaling import Scale
from tcnjax.levels import LEVELS
from tcnjax.models import Autoregressive, Direct, Model
from tcnjax.models.base import Summary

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
