"""The baselines that are not tcnjax models, by name."""

import numpy as np
import pandas as pd

from experiments.baselines import boosting, classical, issm, matfact, snyder
from experiments.benchmarks.tasks import QUANTILES
from experiments.datasets.protocols import Data
from experiments.harness.scoring import Paths, Predictor, last_steps

RANDOM = ("ISSM", "LightGBM", "LightGBM, direct", "MatFact", "Snyder")
_COUNTS = {"ISSM": issm.sample, "Snyder": snyder.sample}
_PATHS, _COUNT_STEPS = 200, 100


def baseline(name: str, data: Data, seed: int = 0) -> Predictor:
    """One of ``RANDOM``, Zero, MovingAverage, Prophet, or one of ``classical.local``."""
    if name == "Zero":
        return lambda past, plan: np.zeros((len(plan) // data.horizon, data.horizon, 9))
    if name in _COUNTS:
        return lambda past, plan: np.moveaxis(
            np.quantile(paths(name, data, past, seed), QUANTILES, 1, method="inverted_cdf"), 0, -1
        )
    if name == "MatFact":
        return matfact.matfact(data, seed)
    if name.startswith("LightGBM"):
        return boosting.lightgbm(data, seed, recursive=name == "LightGBM")
    if name == "MovingAverage":
        return classical.moving_average(data)
    return classical.prophet if name == "Prophet" else classical.local(name, data)


def paths(name: str, data: Data, past: pd.DataFrame, seed: int = 0) -> Paths:
    """Sample paths of ISSM, Snyder, ETS or Croston."""
    rng = np.random.default_rng(seed)
    if name in _COUNTS:
        return _COUNTS[name](last_steps(past, _COUNT_STEPS), data.season, data.horizon, _PATHS, rng)
    deciles = classical.local(name, data, floor=-np.inf)(past, past[:0])
    return np.maximum(classical.smoothing_paths(deciles, 10 * _PATHS, rng), 0)
