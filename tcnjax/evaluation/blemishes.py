"""What one wrong value near the origin costs a fitted model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax import metrics
from tcnjax.data.history import History
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.uncertainty.levels import DECILES

_RECENT = 24
_FEWEST = 8
_ONE_IN = 5
_SPIKE = 1000


def blemished_scores(
    fitted: FittedModel,
    pasts: Sequence[History],
    actuals: Sequence[Float[np.ndarray, "series horizon"]],
) -> pd.DataFrame:
    """Forecast each window again, with a wrong value in a fifth of its steady series.

    A series is steady if its last 24 values are all above 0. It gets 0 as its last value, or one
    of those 24 is multiplied by a thousand.
    """
    rng, y, found = np.random.default_rng(0), [], dict[str, list[np.ndarray]]()
    for past, actual in zip(pasts, actuals, strict=True):
        recent = past.window(past.y, past.lengths - _RECENT, _RECENT)
        steady = ((recent > 0).sum(1) >= _FEWEST) & ~(recent <= 0).any(1) & (recent[:, -1] > 0)
        series = rng.permutation(np.flatnonzero(steady))[::_ONE_IN]
        if not len(series):
            continue
        past = replace(past, table_activity=past.activity())
        ends = (past.offsets + past.lengths)[series]
        back = (rng.random(recent[series].shape) * (recent[series] > 0)).argmax(1) - _RECENT
        changes = {
            "clean": (ends - 1, 1),
            "last zero": (ends - 1, 0),
            "spike": (ends + back, _SPIKE),
        }
        for name, (rows, factor) in changes.items():
            values = past.y.copy()
            values[rows] *= factor
            blemished = replace(past, y=values).select(series)
            forecast = fitted.base_forecast(fitted.cleaned(blemished), 0)
            found.setdefault(name, []).append(forecast._marginals.quantiles(DECILES))
        y.append(actual[series])
    wql = pd.Series(np.nan, ["clean", "last zero", "spike"])
    for name, deciles in found.items():
        wql[name] = metrics.wql(np.concatenate(y), np.concatenate(deciles), DECILES)
    columns = {"forecasts": sum(map(len, y)), "wql": wql[1:], "over_clean": wql[1:] / wql["clean"]}
    return pd.DataFrame(columns).rename_axis("blemish")
