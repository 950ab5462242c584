"""Gathering windows from a Panel by index. They are never stored."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int, UInt32

from tcnjax.data.panel import Panel
from tcnjax.layers.batch import Batch, Spec

_AGE_SCALE = 5.0


def windows_at(
    panel: Panel,
    spec: Spec,
    series: Int[Any, " batch"],
    origins: Int[Any, " batch"],
    seeds: UInt32[Any, " batch"],
    *,
    ends: Int[Any, " batch"] | None = None,
    unit: Float[Any, " batch"] | None = None,
) -> Batch:
    """Gather the windows at given origins. NumPy arrays give NumPy arrays, and JAX gives JAX.

    Steps before a series began are unobserved. The user's future covariates end with the
    horizon, in training as in forecasting.

    Args:
        panel: The data.
        spec: The shape of a window.
        series: The number of each window's series.
        origins: The first step that each window forecasts, from its last origin.
        seeds: A ``uint32`` for each window, which decides its dropout and sample paths.
        ends: The step from which values are hidden. Default: the origin, as in forecasting.
        unit: The size that each window's errors are measured in. Default: 1.

    Returns:
        A ``Batch``.

    Example:
        >>> series = np.arange(6)
        >>> core.windows_at(panel, spec, series, panel.lengths, series.astype(np.uint32)).y.shape
        (6, 35)
    """
    xp = panel.y.__array_namespace__()
    length = spec.history + spec.horizon
    position = np.arange(length + spec.lookahead, dtype=np.int32)[None]
    step = origins[:, None] - spec.history + position
    extents = panel.extents[series][:, None]
    rows = panel.offsets[series][:, None] + xp.clip(step, 0, xp.maximum(extents - 1, 0))
    planned = ((step >= 0) & (step < extents) & (position < length))[..., None]
    lived = ((step >= 0) & (step < (origins if ends is None else ends)[:, None]))[:, :length]
    timed, before, seen = rows[:, :length], rows[:, : spec.history], lived[:, : spec.history, None]
    one = xp.ones(len(series), np.float32)
    unit = one if unit is None else unit
    age = xp.log1p(xp.maximum(step + 1, 0).astype(np.float32))[..., None] / _AGE_SCALE
    times = panel.calendar_offsets[series][:, None] + step
    calendar = panel.calendar[times]
    return Batch(
        y=xp.where(lived, panel.y[timed], 0),
        observed=lived & panel.observed[timed],
        scored=lived & panel.scored[timed] & (unit > 0)[:, None],
        level=panel.level[xp.minimum(timed, rows[:, spec.history, None])],
        past=xp.where(seen, panel.past[before], 0),
        past_codes=xp.where(seen, panel.past_codes[before], 0),
        known=xp.concatenate([age, calendar, xp.where(planned, panel.future[rows], 0)], axis=-1),
        known_codes=xp.where(planned, panel.future_codes[rows], 0),
        static=panel.static[series],
        static_codes=panel.static_codes[series],
        moments=panel.moments[series],
        unit=unit,
        seeds=seeds,
        dropout=one,
        spec=spec,
        hours=panel.hours[times[:, :length]] if len(panel.hours) else None,
    )
