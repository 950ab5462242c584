"""The forecast distribution of each single step, in NumPy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import scipy
from jaxtyping import Float

from tcnjax.threads import in_threads
from tcnjax.uncertainty.levels import SCORES, normal_scores, scores_of, values_at

_CHUNK = 2_000_000  # values worked on at once
_IN_CACHE = 8  # so many times fewer stay in the cache
_EDGES = np.linspace(-3.6, 3.6, 145)
MASS = np.diff([0, *map(NormalDist().cdf, _EDGES[1:-1]), 1]).astype(np.float32)
# The weight of each knot in the middle of each cell. Only rising knots can be read.
_RISES = values_at(np.tri(len(SCORES)).T, (_EDGES[1:] + _EDGES[:-1]) / 2)
AT_MIDDLES = -np.diff(_RISES, axis=0, append=0).astype(np.float32)
_PER_UNIT = 512  # entries for each unit of score, in the table that finds a score among the knots
_REACH = 8  # the largest score in that table
_SEGMENTS = np.searchsorted(
    SCORES[1:-1], (np.arange(2 * _REACH * _PER_UNIT) + 0.5) / _PER_UNIT - _REACH
).astype(np.int32)


def chunks(series: int, values_each: int, size: int | None = None) -> Iterator[slice]:
    """Runs of series of that ``size``, or else small enough to work on at once."""
    size = size or max(_CHUNK // max(values_each, 1), 1)
    return (slice(first, first + size) for first in range(0, series, size))


@dataclass(frozen=True)
class Marginals:
    """Quantile functions, which are cut off at ``floor`` and ``ceiling`` and, if whole, rounded."""

    knots: Float[np.ndarray, "series horizon knots"]
    floor: Float[np.ndarray, " series"]
    # These are one for all series, or one for each.
    whole: Any = False
    ceiling: Any = np.inf
    rising: Any = False  # whether no path may fall
    lasting: Any = 0.0  # the share of the variance that a path keeps over all steps

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """All their series."""

        def column(name: str) -> Any:
            each = [vars(part)[name] for part in parts]
            if not any(map(np.ndim, each)) and len(set(each)) == 1:
                return each[0]
            pairs = zip(each, parts, strict=True)
            return np.concatenate([x if np.ndim(x) else [x] * len(p.floor) for x, p in pairs])

        return cls(*map(column, vars(parts[0])))

    def __getitem__(self, series: slice | np.ndarray) -> Self:
        return replace(self, **{name: x[series] for name, x in vars(self).items() if np.ndim(x)})

    def during(self, steps: slice) -> Self:
        """Those of some steps."""
        return replace(self, knots=self.knots[:, steps])

    def finish(self, values: Float[np.ndarray, "series a b"]) -> Float[np.ndarray, "series a b"]:
        """Round and clip."""
        if np.any(whole := np.reshape(self.whole, (-1, 1, 1))):
            values = np.rint(values) if whole.all() else np.where(whole, np.rint(values), values)
        floor, ceiling = (
            np.asarray(x, values.dtype).reshape(-1, 1, 1) for x in (self.floor, self.ceiling)
        )
        return np.minimum(np.maximum(values, floor), ceiling) + 0.0  # no negative zero

    def at(self, scores: Float[np.ndarray, "*cells n"]) -> Float[np.ndarray, "series horizon n"]:
        """The quantiles at normal scores."""
        return self.finish(values_at(self.knots, scores))

    def drawn(
        self, scores: Float[np.ndarray, "series horizon draws"]
    ) -> Float[np.ndarray, "series horizon draws"]:
        """``at``, several times faster for many scores, with a table in place of the search."""
        knots = self.knots.astype(np.float32, copy=False)
        slopes = np.diff(knots) / np.diff(SCORES).astype(np.float32)
        intercepts = knots[..., :-1] - slopes * SCORES[:-1].astype(np.float32)
        index = _SEGMENTS.take(((scores + _REACH) * _PER_UNIT).astype(np.intp), mode="clip")
        index = index + np.arange(0, slopes.size, slopes.shape[-1]).reshape(*slopes.shape[:2], 1)
        return self.finish(intercepts.take(index) + slopes.take(index) * scores)

    def quantiles(
        self, levels: Sequence[float], series: slice | np.ndarray = slice(None)
    ) -> Float[np.ndarray, "series horizon levels"]:
        """The quantiles of some ``series`` at ``levels``."""
        return self[series].at(normal_scores(levels))

    def mean(self) -> Float[np.ndarray, "series horizon"]:
        """The mean, as the integral of the quantile function."""
        means = np.empty_like(self.knots[..., 0], np.float32, order="C")

        def integrate(rows: slice) -> None:
            # From the median, so that a sure value is its own mean.
            own = self[rows]
            median = own.knots[..., len(SCORES) // 2, None]
            values = (own.knots - median).reshape(-1, len(SCORES)) @ AT_MIDDLES
            values, median = (
                own.finish(values.reshape(*median.shape[:2], -1) + median),
                own.finish(median),
            )
            means[rows] = median[..., 0] + np.einsum("shn,n->sh", values - median, MASS)

        in_threads(integrate, list(chunks(len(means), _IN_CACHE * means.shape[1] * len(MASS))))
        return means

    def bounds(
        self, y: Float[np.ndarray, "series horizon"]
    ) -> Float[np.ndarray, "series horizon 2"]:
        """The normal scores between which the forecast equals ``y``. They differ only at a tie."""
        edges = y[..., None] + np.array([-0.5, 0.5]) * np.reshape(self.whole, (-1, 1, 1))
        scores = np.empty(edges.shape)
        for rows in chunks(len(y), 2 * self.knots[0].size):
            scores[rows] = scores_of(self.knots[rows].astype(float), edges[rows])
        scores[..., 0][y <= self.floor[:, None]] = -6
        scores[..., 1][y >= np.reshape(self.ceiling, (-1, 1))] = 6
        return scores

    def below(
        self, y: Float[np.ndarray, "series horizon"], levels: Sequence[float]
    ) -> Float[np.ndarray, "series horizon levels"]:
        """The chance that ``y`` falls below each quantile, if ties are broken at random."""
        low, high = np.split(scipy.special.ndtr(self.bounds(y)), 2, -1)
        return np.clip((np.asarray(levels) - low) / np.maximum(high - low, 1e-12), 0, 1)
