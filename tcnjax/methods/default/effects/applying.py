"""The effects that a table's series share, as a factor on each step. NumPy or JAX.

The prior forecasts each series with these effects divided out. ``fitting.py`` learns them,
and keeps them among the prior's weights.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from tcnjax.methods.default.averages import namespace
from tcnjax.methods.default.network import Weights
from tcnjax.uncertainty.levels import with_doubt

Features = Float[Any, "batch steps features"]
_LARGEST = 3  # the largest effect, as a logarithm
_DOUBT = 0.2  # how uncertain each effect is


def date_features(weights: Weights, hours: Int[Any, "batch steps"]) -> Features:
    """The curves of the calendar at each step; 0 beyond them. Then, within a day, the first curve
    times waves of the hour."""
    xp = namespace(hours)
    curves, waves = (xp.asarray(weights[f"shared.{name}"]) for name in ("curves", "waves"))
    first, days_each = weights["shared.rows"].astype(np.int32)
    row = hours // 24 // days_each - first
    found = curves[xp.clip(row, 0, len(curves) - 1)] * ((row >= 0) & (row < len(curves)))[..., None]
    return xp.concatenate([found, found[..., :1] * waves[hours % 24]], -1)


def shared_effect(
    weights: Weights,
    covariates: Features,
    hours: Int[Any, "batch steps"] | None,
    ids: Int[Any, " batch"],
    seen: Bool[Any, "batch context"],
) -> Float[Any, "batch steps"]:
    """The logarithm of the factor, which is 0 on average over the steps ``seen``. A covariate is
    held within the range that training saw."""
    xp, (low, high) = namespace(covariates), weights["shared.range"]
    features = xp.clip(covariates[..., : len(low)], low, high)
    if "shared.curves" in weights and hours is not None:
        features = xp.concatenate([features, date_features(weights, hours)], -1)
    slopes = xp.asarray(weights["shared.slopes"])[ids, : features.shape[-1]]
    effect = (features @ slopes[..., None])[..., 0]
    usual = (effect[:, : seen.shape[1]] * seen).sum(1) / xp.maximum(
        seen.sum(1, dtype=np.float32), 1
    )
    return xp.clip(effect - usual[:, None], -_LARGEST, _LARGEST)


def special_effect(
    weights: Weights, hours: Int[Any, "batch steps"], ids: Int[Any, " batch"]
) -> Float[Any, "batch steps"]:
    """The part of ``shared_effect`` that is due to special days."""
    xp, chosen = namespace(hours), weights["shared.special"]
    slopes = xp.asarray(weights["shared.slopes"])[ids, -len(chosen) :] * chosen
    return xp.clip((date_features(weights, hours) @ slopes[..., None])[..., 0], -_LARGEST, _LARGEST)


def with_effect(
    knots: Float[Any, "batch horizon knots"], effect: Float[Any, "batch horizon"]
) -> Float[Any, "batch horizon knots"]:
    """Multiply a forecast by the factor, and widen it by the doubt about a large one."""
    wider = with_doubt(knots, _DOUBT * effect, most=2)[0]
    return wider * namespace(knots).exp(effect)[..., None]
