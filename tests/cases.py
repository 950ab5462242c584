"""Small tables and models that the tests share. Equal shapes share their compiled programs."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tcnjax import core
from tests.methods import small_chronos2

ROOT = Path(__file__).parent.parent
HORIZON = 5
ROLES = {"future": ["promotion"], "static": ["brand"]}
TRAINING = {"steps": 30, "batch_size": 16}
TINY = {
    "forktcn": partial(tj.ForkTCN, hidden=8, decoder=8, pretrained=False),
    "deepar": partial(tj.DeepAR, hidden=6, layers=2, paths=40),
    "deeptcn": partial(tj.DeepTCN, dilations=(1, 2), hidden=8, embedding=2),
    "bitcn": partial(tj.BiTCN, hidden=4, layers=2, kernel=3, paths=40),
    "tcnforecaster": partial(tj.TCNForecaster, cells=2, channels=6),
    "deepstate": partial(tj.DeepState, hidden=6, layers=1, paths=40),
    "sqfrnn": partial(tj.SQFRNN, hidden=6, layers=1, paths=40),
    "lstm": partial(tj.LSTM, hidden=6),
    "mlp": partial(tj.MLP, hidden=8),
    "mqrnn": partial(tj.MQRNN, hidden=4),
    "mqcnn": partial(tj.MQCNN, hidden=4),
    "nbeats": partial(tj.NBEATS, hidden=8, blocks=2, layers=1),
    "transformer": partial(tj.Transformer, hidden=8, layers=1, heads=2),
    "tcn": partial(tj.TCN, hidden=4, layers=2, kernel=3, paths=40),
    "wavenet": partial(tj.WaveNet, hidden=4, layers=2, kernel=3, paths=40),
    "transformerconv": partial(tj.TransformerConv, layers=2, heads=2, kernel=3, paths=40),
    "ensemble": partial(tj.Ensemble, base=tj.MLP(hidden=8), size=2),
    "forchestra": partial(
        tj.Forchestra,
        base=tj.MLP(hidden=8),
        size=2,
        conductor_width=4,
        conductor_blocks=2,
        representation=3,
    ),
}


def tiny(name, **changes):
    """A small model. "pretrained" is the default model, and "forktcn" its network alone."""
    if name == "combination":
        return tj.Combination([tiny("mlp"), tiny("pretrained"), "seasonalnaive"], **changes)
    if name == "best":
        return tj.Best([tiny("pretrained"), tiny("chronos2")], **changes)
    if name == "chronos2":
        return tj.Chronos2(**{"weights": small_chronos2.folder(), **changes})
    if name == "unlike":
        return tiny("forchestra", base=[tj.MLP(8), tj.LSTM(6)], pretrain_conductor=False, **changes)
    if name == "pretrained":
        return tiny("forktcn", pretrained=True, **changes)
    return TINY[name](**{"context": 14, **changes})


def sales(series=6, days=70, seed=0):
    """Real values with a weekly season, a level for each series, and a promotion that adds 50%."""
    rng, dates = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=days)
    frames = []
    for n in range(series):
        promotion = rng.random(days) < 0.2
        mean = (
            10
            * (n + 1)
            * (1 + 0.3 * np.sin(np.arange(days) * 2 * np.pi / 7))
            * (1 + 0.5 * promotion)
        )
        columns = {"unique_id": f"s{n}", "ds": dates, "y": mean * rng.normal(1, 0.05, days)}
        frames.append(pd.DataFrame({**columns, "promotion": promotion * 1, "brand": "ab"[n % 2]}))
    return pd.concat(frames, ignore_index=True)


def plan(table, promotion=0, horizon=HORIZON):
    ends = table.groupby("unique_id")["ds"].max()
    rows = [
        (name, end + pd.Timedelta(days=n + 1)) for name, end in ends.items() for n in range(horizon)
    ]
    return pd.DataFrame(rows, columns=["unique_id", "ds"]).assign(promotion=promotion)


def forecaster(model, options=None, **training):
    options = {**ROLES, **(options or {})}
    return tj.Forecaster(
        model, horizon=HORIZON, training=tj.Training(**{**TRAINING, **training}), **options
    )


def fit(model, table=None, options=None, **training):
    return forecaster(model, options, **training).fit(sales() if table is None else table)


def quantiles(model, table=None):
    """The deciles from the end of ``table``, by default the training data."""
    frame = model.predict(table, future=plan(sales() if table is None else table))
    return frame.to_frame(np.arange(1, 10) / 10).filter(like="q0").to_numpy()


def prepared(model, table=None, **roles):
    """A configured model, a batch from the middle of the series, and random variables."""
    roles = {kind: names for kind, names in {**ROLES, **roles}.items() if kind in model.uses}
    model, spec, panel = core.prepare(
        sales() if table is None else table, model, horizon=HORIZON, **roles
    )
    series = np.arange(4)
    batch = core.windows_at(
        panel, spec, series, np.full(4, 60), series.astype(np.uint32), ends=panel.lengths[:4]
    )
    batch = jax.device_put(batch)
    return model, batch, jax.device_put(random_variables(model, batch))


def random_variables(model, batch):
    """No weight is zero, so every path through the network carries something."""
    shapes, rng = (
        jax.eval_shape(partial(core.init, model), batch, jax.random.key(0)),
        np.random.default_rng(1),
    )
    variables = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), shapes)
    return {
        **variables,
        "params": jax.tree.map(
            lambda x: rng.normal(0.05, 0.25, x.shape).astype(x.dtype), shapes["params"]
        ),
    }


def run(function, model, *arguments):
    """A core function, compiled with the least effort."""
    return jax.device_get(core.jit(partial(function, model), effort=0)(*arguments))


def assert_same(one, other, tolerance=0.0):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def seeds(quick, count):
    """For a property test. Only the first few are among the quick tests."""
    return [pytest.param(n, marks=[pytest.mark.slow] * (n >= quick)) for n in range(count)]


def python(*arguments, **options):
    """Start another interpreter in the project's root."""
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=ROOT, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options
    )


def output_of(process, seconds=400):
    out, errors = process.communicate(timeout=seconds)
    assert process.returncode == 0, errors[-3000:]
    return out
