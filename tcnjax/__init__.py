"""Probabilistic forecasts for many related time series, on JAX.

Names are imported on first use, so ``import tcnjax`` is quick and does not load JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tcnjax import forks  # noqa: F401  (it must be there before the fork)
from tcnjax.config import Preparation, Training
from tcnjax.errors import InputError, TrainingError
from tcnjax.notes import Note

if TYPE_CHECKING:
    from tcnjax import core, layers, metrics
    from tcnjax.data.simulated import simulated_retail
    from tcnjax.data.table import read_table
    from tcnjax.evaluation.backtest import Backtest
    from tcnjax.evaluation.evaluating import evaluate
    from tcnjax.forecast.result import Forecast
    from tcnjax.forecaster import Forecaster
    from tcnjax.heads import (
        Bernoulli,
        Beta,
        Gaussian,
        Mixture,
        NegativeBinomial,
        Point,
        Poisson,
        Quantiles,
        Spline,
        StudentT,
    )
    from tcnjax.inventory.simulation import Simulation
    from tcnjax.methods import Best, Chronos2, Combination, ForkTCN
    from tcnjax.models import (
        LSTM,
        MLP,
        MQCNN,
        MQRNN,
        NBEATS,
        SQFRNN,
        TCN,
        BiTCN,
        DeepAR,
        DeepState,
        DeepTCN,
        Ensemble,
        Forchestra,
        TCNForecaster,
        Transformer,
        TransformerConv,
        WaveNet,
    )
    from tcnjax.pipeline.function import ForecastFunction
    from tcnjax.pipeline.spark import SparkForecast
    from tcnjax.profiling.sweep import profile
    from tcnjax.searching.trials import SearchResult, search

__version__ = "0.4.0"
__all__ = [
    "LSTM",
    "MLP",
    "MQCNN",
    "MQRNN",
    "NBEATS",
    "SQFRNN",
    "TCN",
    "Backtest",
    "Bernoulli",
    "Best",
    "Beta",
    "BiTCN",
    "Chronos2",
    "Combination",
    "DeepAR",
    "DeepState",
    "DeepTCN",
    "Ensemble",
    "Forchestra",
    "Forecast",
    "ForecastFunction",
    "Forecaster",
    "ForkTCN",
    "Gaussian",
    "InputError",
    "Mixture",
    "NegativeBinomial",
    "Note",
    "Point",
    "Poisson",
    "Preparation",
    "Quantiles",
    "SearchResult",
    "Simulation",
    "SparkForecast",
    "Spline",
    "StudentT",
    "TCNForecaster",
    "Training",
    "TrainingError",
    "Transformer",
    "TransformerConv",
    "WaveNet",
    "core",
    "evaluate",
    "layers",
    "metrics",
    "profile",
    "read_table",
    "search",
    "simulated_retail",
]

_HOMES = {
    "Backtest": "evaluation.backtest",
    "Forecast": "forecast.result",
    "ForecastFunction": "pipeline.function",
    "Forecaster": "forecaster",
    "SearchResult": "searching.trials",
    "Simulation": "inventory.simulation",
    "SparkForecast": "pipeline.spark",
    "evaluate": "evaluation.evaluating",
    "profile": "profiling.sweep",
    "read_table": "data.table",
    "search": "searching.trials",
    "simulated_retail": "data.simulated",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'tcnjax' has no attribute {name!r}")
    if name in ("core", "layers", "metrics"):
        return importlib.import_module(f"tcnjax.{name}")
    homes = [_HOMES[name]] if name in _HOMES else ["methods", "models", "heads"]
    modules = (importlib.import_module(f"tcnjax.{home}") for home in homes)
    return next(getattr(module, name) for module in modules if hasattr(module, name))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
