"""Bringing the forecasts of the series and those of their sums together.

Only the series' forecasts and their copula change. Their correlation is set so that each sum is as
uncertain as it should be, and then they are shifted toward the sums' own forecasts.
docs/hierarchies.md has the reasons.
"""

import zlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tcnjax.hierarchy.joint import Loadings, quantiles_of_sums
from tcnjax.hierarchy.levels import Sums, added
from tcnjax.threads import in_threads
from tcnjax.uncertainty.levels import SCORES, normal_scores, values_at
from tcnjax.uncertainty.marginals import Marginals, chunks

ByStep = Float[np.ndarray, "series horizon"]
PerSum = Float[np.ndarray, "sums horizon"]
USUAL_PULL = 0.35
MIDPOINTS = tuple((np.arange(24) + 0.5) / 24)  # the levels that a centre and a spread come from
_GRID = normal_scores(MIDPOINTS).astype(np.float32)
_SMALL = 100_000  # series x horizon, up to which there are more factors
_FACTORS = (192, 64)  # for a small table and for a large one
_MOST_ERRORS = (96, 32)  # for a small table and for a large one
_FROM_ERRORS = 0.6  # their weight in a sum's spread, beside its own forecast's, with no pull
_MOST_SHARED = 8
_LEAST_SHARED = 0.02
_MOST_FROM_ERRORS = 0.97  # of a series' variance; the rest is its own
_FARTHEST_SHIFT = 2.5
_SWEEPS = 4
_SOLVER_SWEEPS = 16


@dataclass(frozen=True)
class Reconciliation:
    """What the validation windows taught. ``errors`` has a row for each id that the model knows."""

    errors: Float[np.ndarray, "ids values"]  # normal scores, at the same times; 0 where unknown
    redundancy: float = 1.0  # how many of those values are worth one, as neighbours err together
    pull: float = USUAL_PULL  # how far a sum alone would move its series to its own forecast
    width: float = 1.0  # a factor on the sums' intervals


def most_errors(series: int, horizon: int) -> int:
    """How many of each series' validation errors to keep."""
    return _MOST_ERRORS[series * horizon > _SMALL]


def centre_of(values: Float[np.ndarray, "*cells midpoints"]) -> Float[np.ndarray, "*cells"]:
    """The mean of the middle half. A mean follows wild tails, and a count's median jumps."""
    return values[..., len(_GRID) // 4 : -len(_GRID) // 4].mean(-1)


def _centre_and_spread(marginals: Marginals) -> tuple[ByStep, ByStep]:
    """The spread is how far the value moves with its normal score."""
    values = marginals.at(_GRID)
    centre = centre_of(values)
    return centre, np.maximum((values - centre[..., None]) @ (_GRID / (_GRID @ _GRID)), 0)


class Start(NamedTuple):
    """Loadings with the correlation of the validation errors.

    Shrunk, it suits a pair of series. In a sum the noise of the pairs averages out, so there it is
    better taken as it stands.
    """

    cautious: Float[np.ndarray, "series factors"]
    literal: Float[np.ndarray, "series factors"]
    known: Bool[np.ndarray, " series"]  # whether it has errors


class Comparison(NamedTuple):
    """The series' forecasts, summed, beside the sums' own."""

    sums: Sums
    loadings: Loadings
    spreads: ByStep
    summed: Float[np.ndarray, "sums horizon midpoints"]  # the quantiles of the series' sums
    gaps: PerSum  # from their centre to that of the sums' own forecasts
    doubts: PerSum  # from 1 toward 0 where the series' noise cancels; infinite to ignore a gap

    def shared(self) -> Float[np.ndarray, "factors few"]:
        """The mixtures of factors that most move the sums. Each level counts alike."""
        each = self.loadings.mean(1) * self.spreads.mean(1, keepdims=True)
        directions, level = self.sums.matrix @ each.astype(float), self.sums.level
        directions /= _length(directions) * np.sqrt(np.bincount(level))[level, None]
        sizes, vectors = np.linalg.eigh(directions.T @ directions)
        return vectors[:, sizes > _LEAST_SHARED * sizes[-1]][:, -_MOST_SHARED:]

    def shifts(self, pull: float) -> ByStep:
        """How far each series moves, in normal scores.

        This is weighted least squares between moving the series and leaving the gaps, solved for
        the sums' multipliers a level at a time. It needs no matrix of series by series.
        """
        shifts, multipliers = np.zeros_like(self.spreads), np.zeros_like(self.gaps)
        if not pull or not len(self.sums):
            return shifts
        reach, has_weight = self.sums.matrix @ self.spreads, np.isfinite(self.doubts)
        slack = (1 / pull - 1) * reach * np.where(has_weight, self.doubts, 0)
        rates = np.divide(has_weight, reach + slack, out=0 * reach, where=reach > 1e-30)
        for _ in range(_SOLVER_SWEEPS):
            for block, rows in self.sums.with_rows():
                left = self.gaps[rows] - block @ (self.spreads * shifts)
                change = rates[rows] * (left - slack[rows] * multipliers[rows])
                multipliers[rows] += change
                shifts += block.T @ change
        return np.clip(shifts, -_FARTHEST_SHIFT, _FARTHEST_SHIFT) * (self.spreads > 0)


def compare(
    series: Marginals,
    start: Start,
    sums: Sums,
    own: Marginals,
    has_weight: Bool[np.ndarray, "sums horizon"],
    learned: Reconciliation,
) -> Comparison:
    """Fit the copula, then sum the ``series`` under it. ``own`` is the forecast of the ``sums``."""
    spreads, (centres, own_spreads) = _centre_and_spread(series)[1], _centre_and_spread(own)
    cautious, literal, known = start
    loadings = np.repeat(cautious[:, None], spreads.shape[1], 1)
    # The errors say little of a sum in which some series have none.
    covered = sums.matrix @ (spreads * known[:, None]) / (sums.matrix @ spreads + 1e-30)
    trust = has_weight * (1 - _FROM_ERRORS * (1 - learned.pull) * covered**4)

    def match(leads: slice) -> None:
        sizes = spreads[:, leads, None]
        by_errors = _length(added(sums.matrix, sizes * literal[:, None]))[..., 0]
        targets = own_spreads[:, leads] ** trust[:, leads] * by_errors ** (1 - trust[:, leads])
        targets = (learned.width * targets[..., None]).astype(np.float32)
        loadings[:, leads] = _matched(loadings[:, leads].copy(), sizes, sums, targets)

    in_threads(match, list(chunks(spreads.shape[1], literal.size)))
    draws = 2 * _FACTORS[spreads.size > _SMALL]
    summed = quantiles_of_sums(series, loadings, sums.matrix, MIDPOINTS, draws)
    if np.all(series.whole):
        summed = np.rint(summed)
    apart = np.sqrt(sums.matrix @ spreads.astype(float) ** 2)
    doubts = np.clip(own_spreads / np.maximum(apart, 1e-30), 0.03, 1) ** 2
    gaps = centres - centre_of(summed)
    return Comparison(sums, loadings, spreads, summed, gaps, np.where(has_weight, doubts, np.inf))


def shifted(marginals: Marginals, shifts: ByStep) -> Marginals:
    """Each quantile becomes the one so many normal scores further, so no bound is crossed."""
    knots = np.empty_like(marginals.knots)
    for rows in chunks(len(knots), knots[0].size):
        knots[rows] = values_at(marginals.knots[rows], SCORES + shifts[rows, :, None])
    return replace(marginals, knots=np.maximum.accumulate(knots, -1, out=knots))


def first_loadings(
    names: list[str], errors: Float[np.ndarray, "series values"], redundancy: float, horizon: int
) -> Start:
    """The ``errors`` beside factors of each series' own, shrunk as by Schäfer and Strimmer."""
    count, factors = len(names), _FACTORS[len(names) * horizon > _SMALL]
    errors = errors[:, : factors // 2]
    errors, others = errors / _length(errors), factors - errors.shape[1]
    if count <= others:
        apart = np.eye(count, others)
    else:  # too many to be exactly independent
        seeds = (zlib.crc32(name.encode()) for name in names)
        apart = np.stack([np.random.default_rng(seed).standard_normal(others) for seed in seeds])
    known = errors.any(1).sum()
    square = (np.sum((errors.T @ errors) ** 2, dtype=float) - known) / max(known * (known - 1), 1)
    noise = (1 - square) ** 2 * redundancy / max(errors.shape[1], 1)
    shrunk = float(np.clip(1 - noise / max(square, 1e-9), 0, _MOST_FROM_ERRORS))

    def mixed(share: float) -> np.ndarray:
        both = np.hstack([errors * share**0.5, apart / _length(apart) * (1 - share) ** 0.5])
        return both / _length(both)

    cautious = mixed(shrunk)
    if count <= others:  # the same correlation from fewer factors
        cautious = np.linalg.cholesky(cautious @ cautious.T)
    literal = mixed(_MOST_FROM_ERRORS)
    return Start(cautious.astype(np.float32), literal.astype(np.float32), errors.any(1))


def _matched(
    loadings: Loadings,
    spreads: Float[np.ndarray, "series horizon 1"],
    sums: Sums,
    targets: Float[np.ndarray, "sums horizon 1"],
) -> Loadings:
    """Turn the loadings toward or away from each sum's, until it has the spread ``targets``.

    A sum widens by all its series alike, and narrows mostly by the widest, which cancel the rest.
    """
    for _ in range(_SWEEPS):
        for block, rows in sums.with_rows():
            reach = added(block, spreads) + np.float32(1e-30)
            shares = spreads * added(block.T, 1 / reach)
            direction = added(block, shares * loadings)
            length = _length(direction)
            lack = np.minimum(targets[rows], reach) / reach - length
            narrower = np.minimum(lack, 0) / (added(block, shares**2) + 1e-12)
            turn = added(block.T, np.maximum(lack, 0)) + shares * added(block.T, narrower)
            loadings += np.clip(turn, -0.9, 1) * added(block.T, direction / length)
            loadings /= _length(loadings)
    return loadings


def _length(vectors: Float[np.ndarray, "*cells n"]) -> Float[np.ndarray, "*cells 1"]:
    squares = np.einsum("...n,...n", vectors, vectors)
    if not np.isfinite(squares).all():  # values past 1e19 overflow float32
        return _length(vectors.astype(float))
    return np.sqrt(squares)[..., None] + np.float32(1e-30)
