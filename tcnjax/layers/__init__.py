"""Flax modules on plain ``[batch, time, channels]`` arrays. See docs/layers.md."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tcnjax.layers.blocks import Cell, ResidualBlock, ResnetV, TemporalBlock
    from tcnjax.layers.conv import CausalConv, ForwardConv
    from tcnjax.layers.inputs import Covariates, Embed
    from tcnjax.layers.lstm import LSTM
    from tcnjax.layers.stack import Stack
    from tcnjax.layers.ts2vec import Conductor

__all__ = [
    "LSTM",
    "CausalConv",
    "Cell",
    "Conductor",
    "Covariates",
    "Embed",
    "ForwardConv",
    "ResidualBlock",
    "ResnetV",
    "Stack",
    "TemporalBlock",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'tcnjax.layers' has no attribute {name!r}")
    homes = ("conv", "lstm", "inputs", "stack", "blocks", "ts2vec")
    modules = (importlib.import_module(f"tcnjax.layers.{home}") for home in homes)
    return next(getattr(module, name) for module in modules if hasattr(module, name))
