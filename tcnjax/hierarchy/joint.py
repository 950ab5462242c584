"""Paths of many series that move together, and the distribution of their sums.

The series' normal scores are weighted sums of the same few factors: a Gaussian factor copula. A
sum's path is always the sum of its series' paths, so it adds up, and is whole or non-negative
where they are.
"""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from jaxtyping import Bool, Float, Int

from tcnjax.config import limits
from tcnjax.errors import InputError
from tcnjax.hierarchy.levels import Sparse, added
from tcnjax.threads import in_threads
from tcnjax.uncertainty.changes import Change
from tcnjax.uncertainty.levels import LEVELS
from tcnjax.uncertainty.marginals import Marginals, chunks
from tcnjax.uncertainty.paths import with_lasting
from tcnjax.uncertainty.residuals import Residuals

Loadings = Float[np.ndarray, "series horizon factors"]  # each of length 1
_VALUES = 200_000_000
_FEWEST_DRAWS = 512
_MOST_DRAWS = 4096
_MOST_SHARE = 0.8


@dataclass(frozen=True)
class Joint:
    """The forecast of all series together.

    The shocks that series share last longer than their own. So the mixtures of factors ``shared``
    are correlated over time as the sums' errors were, and the others make up the series' rest.
    """

    marginals: Marginals
    loadings: Loadings
    shared: Float[np.ndarray, "factors few"]  # orthonormal
    of_series: Residuals
    of_sums: Residuals
    seed: int
    _latest: dict[int, np.ndarray] = field(default_factory=dict, repr=False)

    def paths(
        self, series: slice | Int[np.ndarray, " chosen"], count: int
    ) -> Float[np.ndarray, "chosen paths horizon"]:
        """A series has the same paths whichever others are chosen."""
        # In float64, since the last bit of a product depends on its shape, and counts are rounded.
        scores = self.loadings[series].astype(float).swapaxes(0, 1) @ self._factors(count)
        own, seeds = self.marginals[series], self.seed + np.arange(len(self.loadings))[series]
        scores = with_lasting(scores.astype(np.float32).swapaxes(0, 1), own, seeds)
        return own.at(scores).swapaxes(1, 2)

    def summed_paths(
        self, matrix: Sparse, count: int, change: Change | None = None
    ) -> Float[np.ndarray, "sums paths horizon"]:
        """The paths of each row of ``matrix``, after a ``change`` to the series."""
        members, horizon = np.unique(matrix.indices), self.loadings.shape[1]
        total = np.zeros((matrix.shape[0], count, horizon))
        for rows in chunks(len(members), count * horizon):
            paths = self.paths(series := members[rows], count)
            paths = change[series].of_paths(paths) if change else paths
            total += added(matrix[:, series].astype(float), paths)
        return total.astype(np.float32)

    def summed(self, matrix: Sparse, change: Change | None = None) -> Marginals:
        """The distribution of each row of ``matrix``, after a ``change`` to the series."""
        own = self.marginals
        draws = int(np.clip(_VALUES // own.knots[..., 0].size, _FEWEST_DRAWS, _MOST_DRAWS))
        knots = quantiles_of_sums(own, self.loadings, matrix, LEVELS, draws, change)
        single = np.flatnonzero(np.diff(matrix.indptr) == 1)
        alone, whole = (
            own[members := matrix.indices[matrix.indptr[single]]],
            _whole(own, matrix, change),
        )
        exact, floor = np.minimum(alone.knots, np.reshape(alone.ceiling, (-1, 1, 1))), own.floor
        if change:
            is_same = ~change.touched[members, :, None] & whole[single, None, None]
            exact = np.where(is_same, exact, change[members].of(alone.finish(exact)))
            floor = np.where(change.touched.any(1), np.where(floor < 0, -np.inf, 0), floor)
        knots[single] = exact
        return Marginals(knots, matrix @ floor, whole)

    def _factors(self, count: int) -> Float[np.ndarray, "horizon factors paths"]:
        if count not in self._latest:
            horizon, factors = self.loadings.shape[1:]
            if count * factors * horizon > limits.PATH_VALUES // 4:
                most = limits.PATH_VALUES // 4 // (factors * horizon)
                raise InputError(f"With a hierarchy and this horizon, the limit is {most:,} paths.")
            white = np.random.default_rng(self.seed).standard_normal((count, factors, horizon))
            own, lasting = self._own_steps(), self.of_sums.factor()
            more = self.shared @ np.tensordot(lasting - own, self.shared.T @ white.T, 1)
            self._latest.clear()
            self._latest[count] = np.tensordot(own, white.T, 1) + more
        return self._latest[count]

    def _own_steps(self) -> Float[np.ndarray, "horizon horizon"]:
        share = min(np.square(self.loadings[:, -1] @ self.shared).sum(1).mean(), _MOST_SHARE)
        series, sums = (np.array(one.correlation) for one in (self.of_series, self.of_sums))
        rest = np.clip((series - share * sums) / (1 - share), np.minimum(series, 0), 1)
        return replace(self.of_series, correlation=rest.tolist()).factor()


def quantiles_of_sums(
    marginals: Marginals,
    loadings: Loadings,
    matrix: Sparse,
    levels: tuple[float, ...],
    draws: int,
    change: Change | None = None,
) -> Float[np.ndarray, "sums horizon levels"]:
    """From ``draws`` at each step. A count gets uniform noise, as in knots."""
    series, horizon, factors = loadings.shape
    design = _design(factors, draws // 2)
    draws = design.shape[1]
    noise = (np.arange(draws, dtype=np.float32) + 0.5) / draws - 0.5
    noise = _whole(marginals, matrix, change)[:, None, None] * noise
    place = np.clip(np.array(levels) * draws - 0.5, 0, draws - 1.001)
    left, result = place.astype(int), np.empty((matrix.shape[0], horizon, len(levels)), np.float32)

    def draw(leads: slice) -> None:
        own = marginals.during(leads)
        values = np.empty((*own.knots.shape[:2], draws), np.float32)
        for rows in chunks(series, 20 * values[0].size):  # small enough to stay in the cache
            scores = loadings[rows, leads].reshape(-1, factors) @ design
            drawn = own[rows].drawn(scores.reshape(values[rows].shape))
            values[rows] = change[rows, leads].of(drawn) if change else drawn
        sums = added(matrix, values) + noise
        sums.sort(-1)
        result[:, leads] = sums[..., left] + place % 1 * (sums[..., left + 1] - sums[..., left])

    in_threads(draw, list(chunks(horizon, series * draws)))
    return result


def _whole(
    marginals: Marginals, matrix: Sparse, change: Change | None
) -> Bool[np.ndarray, " sums"]:
    broken = matrix @ change.breaks_units if change else np.zeros(matrix.shape[0])
    return np.all(marginals.whole) & (broken == 0)


@cache
def _design(factors: int, pairs: int) -> Float[np.ndarray, "factors draws"]:
    """Normal draws whose mean is exactly 0 and whose covariance is exactly the identity."""
    half = np.linalg.qr(np.random.default_rng(0).standard_normal((pairs, factors)))[0].T
    return (np.hstack([half, -half]) * np.sqrt(pairs)).astype(np.float32)
