"""What the values themselves say: their season, and whether their spread follows their level."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from tcnjax.data.history import History

_SAMPLE = 300
_RECENT = 2000
_LONGEST_SEASON = 400


def _sample(history: History) -> Iterator[Float[np.ndarray, " steps"]]:
    for series in range(0, len(history), -(-len(history) // _SAMPLE)):
        first = history.offsets[series]
        yield history.y[first : first + history.lengths[series]][-_RECENT:]


def autocorrelation(history: History) -> Float[np.ndarray, " lags"]:
    """The mean autocorrelation of the series' changes, by lag."""
    curves = []
    for y in _sample(history):
        change = np.nan_to_num(np.diff(y))
        if len(change) > 7 and change.std() > 0:
            spectrum = np.fft.rfft((change - change.mean()) / change.std(), 2 * _RECENT)
            curves.append(np.fft.irfft(np.abs(spectrum) ** 2)[: _LONGEST_SEASON + 1] / len(change))
    return np.mean(curves, axis=0) if curves else np.zeros(_LONGEST_SEASON + 1)


def seasons_in(correlation: Float[np.ndarray, " lags"], steps: int) -> tuple[int, ...]:
    """The shortest lag that is nearly the strongest, if that stands clear of noise."""
    peaks = np.where(
        correlation[1:-1] > np.maximum(correlation[:-2], correlation[2:]), correlation[1:-1], 0
    )
    if peaks.max() < max(0.04, 5 / np.sqrt(min(steps, _SAMPLE * _RECENT))):
        return ()
    return (int(np.argmax(peaks >= 0.7 * peaks.max())) + 1,)


def spread_and_level(history: History, season: int) -> Float[np.ndarray, "stretches 2"]:
    """The log mean and log deviation of stretches of whole seasons, centred within each series."""
    size = season * -(-8 // season) if season <= 52 else 24
    pairs = [np.empty((0, 2))]
    for y in _sample(history):
        stretches = y[len(y) % size :].reshape(-1, size)
        moments = np.stack([stretches.mean(1), stretches.std(1)], 1)
        logs = np.log(moments[(moments > 0).all(1)])
        if len(logs) > 1:
            pairs.append(logs - logs.mean(0))
    return np.concatenate(pairs)


def wants_log(pairs: Float[np.ndarray, "stretches 2"]) -> bool:
    """The spread-versus-level test: is the slope of log deviation on log mean above 0.75?

    A slope of 1 calls for a logarithm, 0.5 (as with counts) for a square root, and 0 for nothing.
    The test is one-sided, at the 5% level.
    """
    level, spread = pairs.T
    if len(level) < 5 or level @ level < 1e-9:
        return False
    slope = level @ spread / (level @ level)
    error = np.sqrt(np.sum((spread - slope * level) ** 2) / (len(level) - 2) / (level @ level))
    return bool(slope - 1.645 * error > 0.75)
