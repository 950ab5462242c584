"""The mixture of several forecasts: its probabilities are the weighted mean of theirs."""

import numpy as np
import scipy
from jaxtyping import Float

from tcnjax.nn.levels import LEVELS, SCORES, scores_of
from tcnjax.prediction.marginals import chunks

_MIDDLE, _HIGH = LEVELS.index(0.5), LEVELS.index(0.9)


def mixture(
    forecasts: Float[np.ndarray, "members windows horizon knots"],
    weights: Float[np.ndarray, "members windows"],
) -> Float[np.ndarray, "windows horizon knots"]:
    """Its quantiles. Each member's must be in order."""
    found = np.empty(forecasts.shape[1:], np.float32)
    for rows in chunks(len(found), forecasts[:, :1].size * len(SCORES)):
        found[rows] = _quantiles(forecasts[:, rows].astype(float), weights[:, rows, None, None])
    return found


def tamed(
    mixed: Float[np.ndarray, "windows horizon knots"],
    forecasts: Float[np.ndarray, "members windows horizon knots"],
    records: Float[np.ndarray, " windows"],
) -> Float[np.ndarray, "windows horizon knots"]:
    """A mixture has the heaviest of its members' tails, and one wild tail ruins its mean.

    So above both its quantile 0.9 and the series' record, a quantile grows only as a logarithm, or
    as the lowest of the members' does.
    """
    edge = np.fmax(mixed[..., _HIGH, None], records[:, None, None], dtype=float)
    unit, beyond = edge - mixed[..., _MIDDLE, None] + 1e-30, np.maximum(mixed - edge, 0)
    slowed = np.maximum(edge + unit * np.log1p(beyond / unit), forecasts.min(0))
    return np.minimum(mixed, slowed.astype(np.float32))


def _quantiles(forecasts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The probability is exact at every member's knots, on both sides since a value may have a
    mass of its own. Between them, the quantiles are linear in the normal score."""
    values = np.sort(np.concatenate(list(forecasts), -1))
    before = -np.stack([scores_of(-own[..., ::-1], -values) for own in forecasts])
    after = np.stack([scores_of(own, values) for own in forecasts])
    chances = [
        (weights * scipy.special.ndtr(side)).sum(0) / weights.sum(0) for side in (before, after)
    ]
    scores = scipy.special.ndtri(np.stack(chances, -1).reshape(*values.shape[:-1], -1))
    scores, values = np.maximum.accumulate(scores, -1), values.repeat(2, -1)
    below = np.sum(scores[..., None, :] <= SCORES[:, None], -1)
    left = np.clip(below - 1, 0, values.shape[-1] - 2)
    low, high, least, most = (
        np.take_along_axis(x, left + n, -1) for x in (scores, values) for n in (0, 1)
    )
    return least + np.clip((SCORES - low) / np.maximum(high - low, 1e-12), 0, 1) * (most - least)
