"""Where a forecast's sample paths come from. They are drawn for a few series at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jaxtyping import Float, Integer, UInt32

from tcnjax.config import limits
from tcnjax.errors import check_whole
from tcnjax.threads import in_threads
from tcnjax.uncertainty.marginals import Marginals, chunks
from tcnjax.uncertainty.residuals import Residuals

Paths = Float[np.ndarray, "series paths steps"]
Work = Callable[[slice, Paths], None]  # is given some series, and their paths
USUAL_PATHS = 1000
_SHORT_HORIZON = 200  # up to here, the paths of a span are those of the whole horizon
_DEALS = 5
_IN_CACHE = 8  # so many times fewer values at once than elsewhere


class PathSource(Protocol):
    """What gives paths."""

    @property
    def steps_at_once(self) -> int:
        """The steps that it draws together."""

    def each(self, work: Work, count: int, steps: slice, series: int | None = None) -> None:
        """Do ``work`` with ``count`` paths over ``steps``, for as many ``series`` at a time as are
        given or else fit in the cache."""


def without_falls(paths: Paths, marginals: Marginals) -> Paths:
    """Each step's values of a ``rising`` series are dealt out again, in the order of the height
    that the paths have reached. Few falls are left to fill, so a step keeps its distribution."""
    if (rising := np.broadcast_to(marginals.rising, len(paths))).any():
        own = paths[rising]
        values = np.sort(own, 1)
        for _ in range(_DEALS):
            order = np.lexsort((own, np.maximum.accumulate(own, 2)), 1)
            np.put_along_axis(own, order, values, 1)
        paths[rising] = np.maximum.accumulate(own, 2)
    return paths


def with_lasting(
    scores: Float[np.ndarray, "series steps paths"],
    marginals: Marginals,
    seeds: Integer[np.ndarray, " series"],
) -> Float[np.ndarray, "series steps paths"]:
    """Normal scores in which the ``lasting`` share is one draw for each path. In place."""
    shares = np.broadcast_to(marginals.lasting, len(scores))
    for series in np.flatnonzero(shares):
        level = np.random.default_rng([seeds[series], 1]).standard_normal(scores.shape[2])
        scores[series] = (
            np.sqrt(1 - shares[series]) * scores[series] + np.sqrt(shares[series]) * level
        )
    return scores


@dataclass(frozen=True)
class Copula:
    """Each step's own distribution, joined to the others by correlated normal scores."""

    marginals: Marginals
    residuals: Residuals
    seeds: UInt32[np.ndarray, " series"]

    steps_at_once = _SHORT_HORIZON

    def each(self, work: Work, count: int, steps: slice, series: int | None = None) -> None:
        """On several threads.

        The correlation depends on the lag alone. So a span of a long horizon is drawn by itself,
        at a cost that follows its length.
        """
        check_whole("paths", count, 1, limits.PATHS)
        if self.marginals.knots.shape[1] <= _SHORT_HORIZON:
            factor = self.residuals.factor()[steps]
        else:
            factor = self.residuals.factor(steps.stop - steps.start)
        marginals, shape = self.marginals.during(steps), (count, factor.shape[1])

        values = _IN_CACHE * count * len(factor)

        def draw(rows: slice) -> None:
            own, seeds, drawn = marginals[rows], self.seeds[rows], []
            for some in chunks(len(seeds), values):
                draws = map(np.random.default_rng, seeds[some])
                scores = np.stack([factor @ rng.standard_normal(shape, "f4").T for rng in draws])
                drawn.append(own[some].drawn(with_lasting(scores, own[some], seeds[some])))
            work(rows, without_falls(np.concatenate(drawn).swapaxes(1, 2), own))

        in_threads(draw, list(chunks(len(self.seeds), values, series)))


@dataclass(frozen=True)
class Drawn:
    """The paths that a model or a hierarchy draws itself, always over the whole horizon."""

    series: int
    steps_at_once: int  # the horizon
    draw: Callable[[slice, int], Paths]

    def each(self, work: Work, count: int, steps: slice, series: int | None = None) -> None:
        """On one thread."""
        check_whole("paths", count, 1, limits.PATHS)
        for rows in chunks(self.series, count * self.steps_at_once, series):
            work(rows, self.draw(rows, count)[..., steps])
