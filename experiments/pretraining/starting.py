"""The weights that pretraining starts from."""

import numpy as np

from tcnjax.methods.default.network import LEAD_BLOCKS, SHOWN, WINDOW_BLOCKS, Weights
from tcnjax.methods.default.views import QUANTILES, Views


def random_weights(rng: np.random.Generator, views: Views, width: int) -> Weights:
    """Weights to pretrain from. They forecast a normal distribution around the base."""
    terms, samples = views.terms.shape[-1], views.samples.shape[-2]
    inputs = {
        "window": views.window.shape[-1],
        "lead": views.lead.shape[-1] + terms + samples * len(SHOWN),
    }
    weights = {name: rng.normal(0, size**-0.5, (size, width)) for name, size in inputs.items()}
    inner = width * 7 // 10
    for name in (*WINDOW_BLOCKS, *LEAD_BLOCKS, "top"):
        weights[f"{name}.in"] = rng.normal(0, width**-0.5, (width, 2 * inner))
        weights[f"{name}.bias"] = np.zeros(2 * inner)
        weights[f"{name}.out"] = rng.normal(0, 0.02, (inner, width))
    outputs = terms + len(QUANTILES) + 1 + samples
    weights |= {"output": np.zeros((width, outputs)), "output.bias": np.zeros(outputs)}
    outputs = views.rates.shape[-1] + 1
    weights |= {"mean": np.zeros((width, outputs)), "mean.bias": np.zeros(outputs)}
    return {name: array.astype(np.float32) for name, array in weights.items()}
