"""What the series of a table say about a new series that has no history."""

import numpy as np
from jaxtyping import Int

from tcnjax.data.panel import Panel
from tcnjax.layers.batch import Spec
from tcnjax.methods.default.forecasting import static_features
from tcnjax.methods.default.network import Weights
from tcnjax.uncertainty.levels import LEVELS

_SERIES = 3000
_RECENT = 28
_PENALTY = 0.3


def fit_cold_start(panel: Panel, spec: Spec, ends: Int[np.ndarray, " series"]) -> Weights:
    """Regress the log of each series' size just before ``ends`` on its static covariates.

    ``peers.knots`` are the quantiles of the recent values over the size that the other series
    would have predicted.
    """
    series = np.random.default_rng(0).permutation(np.flatnonzero(ends))[:_SERIES]
    steps = ends[series, None] - 1 - np.arange(_RECENT)
    rows = panel.offsets[series, None] + np.maximum(steps, 0)
    y = np.where((steps >= 0) & panel.scored[rows], panel.y[rows], np.nan)
    x = static_features(panel.static[series], panel.static_codes[series], spec.static_sizes)
    known = ~np.isnan(y).all(1)
    y, x = y[known], x[known]
    if not len(y):
        return {}
    size = np.nanmean(np.abs(y), 1)
    logs = np.log(np.maximum(size, 0.01 * np.median(size[size > 0]) if size.any() else 1e-20))
    solver = np.linalg.solve(x.T @ x + _PENALTY * np.eye(x.shape[1]), x.T)
    beta = solver @ (logs - logs.mean())
    residuals = (logs - logs.mean() - x @ beta) / (1 - (x * solver.T).sum(1))
    beta[0] += logs.mean()
    knots = np.nanquantile(y / np.exp(logs - np.clip(residuals, -10, 10))[:, None], LEVELS)
    return {"peers.level": beta.astype(np.float32), "peers.knots": knots.astype(np.float32)}
