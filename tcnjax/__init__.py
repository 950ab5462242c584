"""Probabilistic forecasts for many related time series, on JAX.

Names are imported on first use, so ``import tcnjax`` is quick and does not load JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tcnjax.errors import InputError, TrainingError
from tcnjax.options import Preparation, Training

__version__ = "0.1.0"

_HOMES = {
    "evaluation.backtest": ("Backtest",),
    "data.simulated": ("simulated_retail",),
    "data.table": ("read_table",),
    "forecast": ("Forecast",),
    "forecaster": ("Forecaster",),
    "heads": ("Bernoulli", "Beta", "Gaussian", "Mixture", "NegativeBinomial", "Point", "Poisson", "Quantiles", "StudentT"),
    "models": ("BiTCN", "DeepAR", "DeepTCN", "ForkTCN"),
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}


def __getattr__(name: str) -> Any:
    if name in ("core", "metrics"):
        return importlib.import_module(f"tcnjax.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module 'tcnjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tcnjax.{_MODULES[name]}"), name)
