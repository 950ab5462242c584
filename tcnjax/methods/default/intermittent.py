"""The mean of intermittent demand. NumPy or JAX.

Where most values are 0, the mean lies in a few upper quantiles, and the straight lines between them
add demand that is not there. So the prior forecasts the mean by itself, and the quantiles are
shifted until they have it.
"""

from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Bool, Float

from tcnjax.methods.default.averages import each, namespace
from tcnjax.uncertainty.levels import DECILES, LEVELS, SCORES, normal_scores, scores_of, values_at

Knots = Float[Any, "*cells knots"]
Cells = Float[Any, "*cells"]
_FROM, _BY = normal_scores([0.25, 0.5]).tolist()  # the chance of 0 that makes a step intermittent
_DECILES = np.searchsorted(LEVELS, DECILES)
_NEAR_ZERO = 0.02  # of the highest knot, for values that are not counts
_ROUNDS = 3
_SHIFTS = (-1.5, 0.4)  # in normal scores


def mean_weights(scores: Float[np.ndarray, " knots"]) -> Float[np.ndarray, " knots"]:
    """The weight of each quantile in the mean of the distribution that joins them."""
    fine = np.linspace(-5, 5, 2001)
    left = np.clip(np.searchsorted(scores, fine) - 1, 0, len(scores) - 2)
    share, mass = (fine - scores[left]) / np.diff(scores)[left], np.exp(-fine * fine / 2)
    weights = np.bincount(np.append(left, left + 1), np.append(mass * (1 - share), mass * share))
    return (weights / mass.sum()).astype(np.float32)


_WEIGHTS = mean_weights(SCORES)
_SCORES = SCORES.astype(np.float32)


def mean_of(knots: Knots, counts: bool) -> Cells:
    """The mean of a forecast that is cut off at 0 and, for ``counts``, rounded."""
    xp = namespace(knots)
    if not counts:
        return _weighted(xp.maximum(knots, 0))
    ndtr = scipy.special.ndtr if xp is np else jax.scipy.special.ndtr
    edges = [xp.full(knots.shape[:-1], edge, "f4") for edge in (0.5, 1.5)]
    one, two = each(lambda edge: ndtr(-_score_of(knots, edge)), edges)
    return one + two + _weighted(xp.maximum(knots - 2, 0))


def _weighted(knots: Knots) -> Cells:
    return namespace(knots).einsum("...k,k->...", knots, _WEIGHTS)


def mean_of_deciles(knots: Knots, counts: bool) -> Cells:
    """The same, of the nine deciles alone."""
    xp, deciles = namespace(knots), knots[..., _DECILES]
    return xp.maximum(xp.minimum(2 * deciles - 1, deciles) if counts else deciles, 0).mean(-1)


def with_mean(knots: Knots, mean: Cells, where: Bool[Any, "*#cells"], counts: bool) -> Knots:
    """Make demand likelier or rarer, until the intermittent steps among ``where`` have ``mean``."""
    xp = namespace(knots)
    if xp is not np:
        return xp.where(where[..., None], _shifted(knots, mean, counts), knots)
    chosen = where & (knots[..., np.searchsorted(SCORES, _FROM - 1e-6)] < _zero(knots, counts))
    flat, cells = knots.T.reshape(len(SCORES), -1).copy(), np.flatnonzero(chosen.T)
    if len(cells):  # the knots come first in memory, so that NumPy's loops are long
        flat[:, cells] = _shifted(flat.take(cells, 1).T, mean.T.ravel()[cells], counts).T
    return flat.reshape(knots.T.shape).T


def _zero(knots: Knots, counts: bool) -> Cells:
    return 0.5 + 0 * knots[..., -1] if counts else _NEAR_ZERO * knots[..., -1]


def _score_of(knots: Knots, values: Cells) -> Cells:
    return scores_of(knots, values[..., None], _SCORES)[..., 0]


def _score_of_zero(knots: Knots, counts: bool) -> Cells:
    return _score_of(knots, _zero(knots, counts))


def _first(values: np.ndarray, cells: Cells) -> np.ndarray:
    """One value for each knot, to go with the transposed ``cells``."""
    return values.reshape(-1, *(1,) * cells.ndim)


def _shifted(knots: Knots, mean: Cells, counts: bool) -> Knots:
    """Newton's method. The logarithm of the mean moves with the shift as a normal tail's does."""
    xp, zero, now = namespace(knots), _score_of_zero(knots, counts), mean_of(knots, counts)
    strength, shift = xp.clip((zero - _FROM) / (_BY - _FROM), 0, 1), 0 * mean  # 1 if mostly 0
    goal = xp.maximum(now + strength * (mean - now), 0) + 1e-30

    def improved(_: Any, state: tuple[Cells, Knots, Cells]) -> tuple[Cells, Knots, Cells]:
        shift, _, now = state
        slope = 0.8 + xp.maximum(zero - shift, 0)
        shift = xp.clip(shift + (xp.log(goal) - xp.log(now + 1e-30)) / slope, *_SHIFTS)
        scores = (_first(_SCORES, shift) + shift.T[None]).T
        moved = values_at(knots, xp.maximum(scores, _SCORES[0]))
        return shift, moved, mean_of(moved, counts)

    state = (shift, knots, now)
    if xp is not np:  # compiled once
        state = jax.lax.fori_loop(0, _ROUNDS, improved, state)
    for number in range(_ROUNDS * (xp is np)):
        state = improved(number, state)
    _, moved, now = state
    return xp.where(strength[..., None] > 0, _exact(moved, goal - now), moved) if counts else moved


def _exact(knots: Knots, lacking: Cells) -> Knots:
    """Place the step from 0 to 1 where it adds what the mean is ``lacking``.

    Between two knots a shift moves that step in jumps, which are large beside a rare demand's mean.
    """
    xp = namespace(knots)
    special = scipy.special if xp is np else jax.scipy.special
    chance = special.ndtr(-_score_of_zero(knots, True)) + lacking
    wanted = -special.ndtri(xp.clip(chance, 1e-6, 0.99))[..., None].astype(np.float32)
    left = xp.searchsorted(_SCORES[1:-1], wanted, side="right")
    begin, end = (xp.asarray(_SCORES)[left + n] for n in (0, 1))
    low, high = (xp.take_along_axis(knots, left + n, -1) for n in (0, 1))
    share = xp.clip((wanted - begin) / (end - begin), 0.01, 0.99)
    below, above = xp.maximum(0.5 - low, _NEAR_ZERO), xp.maximum(high - 0.5, _NEAR_ZERO)
    width = xp.minimum(below / share, above / (1 - share))
    low, high = 0.5 - share * width, 0.5 + (1 - share) * width
    place = (_first(np.arange(len(SCORES), dtype=np.int8), lacking) - left.T.astype(np.int8)).T
    placed = xp.where(place <= 0, xp.minimum(knots, low), xp.maximum(knots, high))
    placed = xp.where(place == 0, low, xp.where(place == 1, high, placed))
    return xp.where((above < 1) & (wanted < SCORES[-1]), placed, knots)  # lumps would shrink
