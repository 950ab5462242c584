"""When a shop is closed: under values of a covariate with which it never sells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from tcnjax.data import ragged
from tcnjax.data.history import Column, History
from tcnjax.io.raw import as_text, usual_spelling

_MOST_VALUES = 32  # of a covariate; of one with more, only 0 can mean closed
_SURPRISE = 9  # minus the logarithm of the chance that the zeros are luck
_FEWEST_SPELLS = 2
_NEARLY_ALL = 0.95
# Of a price's steps: the share that go each way, and their size and variance over the price's.
_EITHER_WAY = 0.2
_SMALL_STEP = 0.02
_LASTING = 0.2


class Closure(NamedTuple):
    """A value of a future covariate under which nothing was sold."""

    name: str
    value: float | str
    ids: list[str] | None  # None for every series

    def holds(
        self, history: History, under: Bool[np.ndarray, " rows"]
    ) -> Bool[np.ndarray, " series"]:
        """A series that sold ``under`` the value is open."""
        never = ragged.sums(under & (np.abs(history.y) > 0), history.extents) == 0
        return never & (self.ids is None or pd.Index(history.names).isin(self.ids))


def fit_closures(history: History) -> list[Closure]:
    """Each unbroken spell of the value is one piece of evidence, worth more the fewer zeros its
    series has otherwise."""
    closures, sizes = list[Closure](), history.extents
    zero, sold = history.y == 0, np.abs(history.y) > 0
    if not history.covariates.future or not zero.any():
        return closures
    zeros, sales = ragged.sums(zero, sizes), ragged.sums(sold, sizes)
    for name in history.covariates.future:
        column = history.columns[name]
        values = pd.unique(column[zero])
        values = values[~pd.isna(values)]
        labelled = isinstance(column, pd.Categorical)
        values = sorted(set(as_text(pd.Index(values)) if labelled else values.tolist()))
        for value in values if len(values) <= _MOST_VALUES else [0.0] * (0.0 in values):
            under = equals(column, value)
            begins = under & zero & ~np.append(False, under[:-1] & zero[:-1])
            spells, never = ragged.sums(begins, sizes), ragged.sums(under & sold, sizes) == 0
            others = zeros - ragged.sums(under & zero, sizes)
            surprise = spells * np.log((others + sales + 1) / (others + 1))
            own = never & (spells >= _FEWEST_SPELLS) & (surprise >= _SURPRISE)
            if never.all() and spells.sum() >= _FEWEST_SPELLS and surprise.sum() >= _SURPRISE:
                closures.append(Closure(name, value, None))
            elif own.any():
                closures.append(Closure(name, value, history.ids(own).tolist()))
    return closures


def from_takings(history: History) -> list[str]:
    """The future covariates that were worked out from the sales, as a price is from the takings.

    Such a one is 0 just where nothing sold. So is an ``open`` flag, or the hours that a shop was
    open. But a flag is 0 or 1, and a closed shop's zeros are fewer than its sales and unlike them.
    """
    y, sizes, found = history.y, history.extents, list[str]()
    zero, sold = y == 0, np.abs(y) > 0
    least = -ragged.maxima(np.where(y > 0, -y, np.nan), sizes)
    at_least = ragged.sums(y == np.repeat(least, sizes), sizes)
    if zero.sum() < _SURPRISE:
        return found
    by_chance = zero.sum() > sold.sum() or np.maximum(at_least - 1, 0).sum() > zero.sum() / 4
    for name in history.covariates.future if by_chance else ():
        if isinstance(x := history.columns[name], np.ndarray) and (x[sold] != 1).any():
            agreement = min(np.mean(x[zero] == 0), np.mean(x[sold] != 0))
            found += [name] * bool(agreement > _NEARLY_ALL)
    return found


def closed_by(history: History, closures: Sequence[Closure]) -> Bool[np.ndarray, " rows"]:
    """The rows whose covariates mean closed."""
    closed = np.zeros(len(history.y), bool)
    for closure in (closure for closure in closures if closure.name in history.columns):
        under = equals(history.columns[closure.name], closure.value)
        closed |= under & np.repeat(closure.holds(history, under), history.extents)
    return closed


def equals(column: Column, value: float | str) -> Bool[np.ndarray, " rows"]:
    """The rows that hold a number, or a label however it is spelt."""
    if isinstance(column, pd.Categorical):
        label, *labels = map(
            usual_spelling, as_text(pd.Index([value])) + as_text(column.categories)
        )
        return np.array([*(own == label for own in labels), False])[column.codes]
    return np.zeros(len(column), bool) if isinstance(value, str) else column == value


def prices_among(history: History, series: Int[np.ndarray, " series"]) -> list[int]:
    """Those that wander in small steps, far from 0. A day without a row is unmeasured for them."""
    found = []
    for one in series.tolist():
        y = history.y[history.offsets[one] :][: history.lengths[one]]
        steps = np.diff(y := y[~np.isnan(y)])
        if len(steps) and min(np.mean(steps > 0), np.mean(steps < 0)) > _EITHER_WAY:
            small = np.median(np.abs(steps)) < _SMALL_STEP * np.median(np.abs(y))
            found += [one] * bool(small and steps.var() < _LASTING * y.var())
    return found
