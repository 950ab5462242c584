"""Plans that lie beyond what a series has seen.

Outside its data, a network's answer to a covariate may turn round. So the model is given the
nearest value that it knows, and a straight line, fitted to the table, carries the effect on.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tcnjax.cleaning.ceilings import PerSeries
from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.data.slopes import Changes
from tcnjax.notes import Note, about

Planned = Float[Any, "series horizon"]  # NumPy or JAX
_MARGIN = 0.25  # in widths: what the model is still given
_FAR = 0.75  # from there to a note
_EFFECTS = (-5, 1.5)  # the least and the most, as logarithms
_BENT_T2 = 9  # a squared t-value


class CovariateRange(NamedTuple):
    """What a table says of one numeric future covariate."""

    logged: bool  # it is always positive, as a price is, so it is measured by its logarithm
    low: float
    high: float
    width: float  # of the range within one series, for those that vary more
    slopes: Sequence[float] = (0, 0)  # of log y, at the low end and at the high one

    def scaled(self, values: Any) -> Any:
        xp = values.__array_namespace__()
        return xp.log(xp.maximum(values, 1e-3 * math.exp(self.low))) if self.logged else values

    def limits(self, history: History, name: str) -> Float[np.ndarray, "series 3"]:
        """The least and the most that the model is given, scaled; and the series' own width."""
        low, high = map(self.scaled, _extremes(history, name))
        low, high = np.nan_to_num(low, nan=self.low), np.nan_to_num(high, nan=self.high)
        # A series that never varied, or whose table shows no slope, may go as far as others have.
        own = (high > low) & any(self.slopes)
        width = np.where(own, high - low, np.maximum(high - low, self.width))
        margin = (1 + _MARGIN) * width - (high - low)
        return np.column_stack([low - margin, high + margin, width])

    def held(
        self, plan: Planned, limits: Float[Any, "series 3"]
    ) -> tuple[Planned, Planned, Planned]:
        """The plan within its limits, how far it went beyond, and the effect of that on log y."""
        xp, planned = plan.__array_namespace__(), self.scaled(plan)
        held = xp.clip(planned, limits[:, :1], limits[:, 1:2])
        excess = xp.nan_to_num(planned - held)
        within = xp.where(excess != 0, xp.exp(held) if self.logged else held, plan)
        return within, excess, excess * xp.where(excess < 0, *self.slopes)


def factor_of(effect: Planned) -> Planned:
    """On a forecast, for the summed effects of all covariates."""
    xp = effect.__array_namespace__()
    return xp.exp(xp.clip(effect, *_EFFECTS))


def fit_ranges(history: History, season: int) -> dict[str, CovariateRange]:
    """Of the numeric future covariates that vary."""
    ranges, roles = {}, history.covariates
    for name in (name for name in roles.future if name not in roles.categorical):
        if not isinstance(history.columns[name], np.ndarray):
            continue
        ends = np.transpose(_extremes(history, name)).astype(float)
        if len(ends := ends[~np.isnan(ends[:, 0])]) and np.ptp(ends):
            ends = np.log(ends) if (logged := bool(ends.min() > 0)) else ends
            widths = np.diff(ends)[np.diff(ends) > 0]
            width = np.quantile(widths, 0.75) if len(widths) else np.ptp(ends)
            ranges[name] = CovariateRange(
                logged, float(ends.min()), float(ends.max()), float(width)
            )
    slopes = _slopes(history, ranges, season).tolist() if ranges else []
    return {
        n: known._replace(slopes=s) for (n, known), s in zip(ranges.items(), slopes, strict=True)
    }


def within_range(
    history: History, ranges: dict[str, CovariateRange], closed: Bool[np.ndarray, "series horizon"]
) -> tuple[History, Float[np.ndarray, "series horizon"], list[Note]]:
    """The history with a plan that the model knows, the factor on its forecast, and notes.

    The plan for a ``closed`` step does not matter.
    """
    effect, notes, horizon = np.zeros(closed.shape, np.float32), [], closed.shape[1]
    for name, known in ranges.items():
        if not isinstance(column := history.columns.get(name), np.ndarray):
            continue
        limits = known.limits(history, name)
        held, excess, own = known.held(history.window(column, history.lengths, horizon), limits)
        if not (excess := excess * ~closed).any():
            continue
        effect += own * ~closed
        (series, lead), column = excess.nonzero(), column.copy()
        column[(history.offsets + history.lengths)[series] + lead] = held[series, lead]
        history = replace(history, columns={**history.columns, name: column})
        far = history.ids((np.abs(excess) > _FAR * limits[:, 2:]).any(1))
        text = (
            f"The plan's {name!r} is far outside what $count series have seen: $ids. Its effect "
            "there is extrapolated."
        )
        notes += about(far, "plan_out_of_range", text, subject=name)
    if effect.any():
        effect[ragged.sums(history.y < 0, history.extents) > 0] = 0
    return history, factor_of(effect), notes


def _extremes(history: History, name: str) -> tuple[PerSeries, PerSeries]:
    """Each series' lowest and highest covariate where it had a value; NaN if it has none."""
    past = np.where(np.isnan(history.y), np.nan, history.columns[name]).astype(float)
    return -ragged.maxima(-past, history.extents), ragged.maxima(past, history.extents)


def _slopes(
    history: History, ranges: dict[str, CovariateRange], season: int
) -> Float[np.ndarray, "covariates 2"]:
    """Regress the changes of log y on those of the covariates: straight, and with a bend at each
    series' mean. The bend is used only where it is clear."""
    changes, columns = Changes.of(history, season), []
    for bent in (False, True):
        for name, known in ranges.items():
            x = known.scaled(np.asarray(history.columns[name])[changes.rows]) / known.width
            if bent:
                mean = ragged.means(np.asarray(history.columns[name]), history.extents)
                x = np.abs(x - known.scaled(mean[changes.series]) / known.width)
            columns.append(x)
    widths, count = np.array([known.width for known in ranges.values()]), len(ranges)
    straight, (both, t2) = changes.slopes(columns[:count]).shrunk(), changes.slopes(columns)
    ends = both[:count, None] + both[count:, None] * np.array([-1, 1])
    return np.where(t2[count:, None] > _BENT_T2, ends, straight[:, None]) / widths[:, None]
