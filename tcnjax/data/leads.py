"""By how many steps a past covariate leads the target."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax.data import ragged
from tcnjax.data.history import History

Columns = Float[np.ndarray, "steps series"]
Lead = tuple[int, int]  # as in `Spec.past_leads`
_SERIES, _STEPS = 200, 2000  # the most that are looked at
_LONGEST_SEASON = 24  # that is taken out
_CLEAR = 7.5  # times the median correlation of all lags: five deviations


def find_lead(history: History, x: Float[np.ndarray, " rows"], season: int) -> Lead:
    """The lag at which the changes of ``x`` are most like the target's, in all series together;
    and over how many steps to average ``x`` for that. The lag is 0 unless ``x`` clearly leads."""
    size, every = min(history.lengths.max(), _STEPS), -(-len(history) // _SERIES)
    series = np.flatnonzero(history.lengths)[::every]
    steps = np.arange(-size, 0)[:, None] + history.lengths[series]
    rows = history.offsets[series] + steps.clip(0)
    y, x = (np.where(steps >= 0, values[rows], np.nan) for values in (history.y, x))
    season = season if season <= min(_LONGEST_SEASON, size // 3) else 1
    lags, found = np.arange(-(size // 3), size // 3 + 1), [(0.0, 0, 1)]
    for span in {1, max(season, 4)} if size > _CLEAR else ():
        mean = pd.DataFrame(x).rolling(span, 1).mean().to_numpy()
        correlations = np.abs(_correlations(y, mean, season)[lags])
        if (best := correlations.max()) > _CLEAR * np.median(correlations):
            found.append((best, max(int(lags[correlations.argmax()]), 0), span))
    return max(found)[1:]


def _correlations(y: Columns, x: Columns, season: int) -> Float[np.ndarray, " lags"]:
    """Of the changes over a season, by how far ``x`` leads. The negative lags come last."""

    def spectrum(values: Columns) -> np.ndarray:
        change = values[season:] - values[:-season]
        change = np.nan_to_num(change - ragged.medians(change.T))
        return np.fft.rfft(change / (np.linalg.norm(change, axis=0) + 1e-30), 2 * len(y), 0)

    return np.fft.irfft((spectrum(y) * spectrum(x).conj()).mean(1))
