"""Series that take demand from each other, through their prices and promotions.

A multinomial logit model says what share of its group each series would have under the plan. That
share is one more future covariate, so each model finds for itself how much it matters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax.cleaning.closures import equals
from tcnjax.config.reading import SHARE
from tcnjax.data import ragged
from tcnjax.data.activity import usual_sizes
from tcnjax.data.history import History, joined
from tcnjax.data.slopes import Changes
from tcnjax.errors import listing
from tcnjax.io.raw import as_text
from tcnjax.notes import Note, info

ByRow = Float[np.ndarray, " rows"]
_MOST_LABELS = 6  # of a categorical covariate, after its commonest
_LARGEST_LIFT = 6  # as a logarithm
_CLEAR = 9  # a squared t-value


class Term(NamedTuple):
    """A future covariate or one of its labels, and its slope on the logarithm of a series."""

    name: str
    label: str | float | None
    logged: bool
    slope: float = 0.0

    def of(self, history: History) -> ByRow:
        """Less its usual value in each series. NaN where it is not known."""
        column = history.columns[self.name]
        if self.label is not None:
            x = np.where(history.present, equals(column, self.label), np.nan)
        else:
            x = np.asarray(column, float)
            x = np.log(np.where(x > 0, x, np.nan)) if self.logged else x
        usual = ragged.means(np.where(np.isnan(history.y), np.nan, x), history.extents)
        usual = np.where(np.isnan(usual), ragged.means(x, history.extents), usual)
        return x - np.repeat(usual, history.extents)


@dataclass(frozen=True)
class Rivals:
    """What lifts a series. There is no term unless the table shows that its rivals then lose."""

    terms: Sequence[Term] = ()

    @classmethod
    def fit(cls, history: History, season: int) -> tuple["Rivals", list[Note]]:
        """From a cleaned history. The note says what was found."""
        changes, terms = Changes.of(history, season), _terms(history)
        columns, groups = (
            [term.of(history) for term in terms],
            listing(history.covariates.rivals or ()),
        )
        slopes = (
            changes.slopes([x[changes.rows] for x in columns]).shrunk() if terms else np.zeros(0)
        )
        found = cls([t._replace(slope=float(b)) for t, b in zip(terms, slopes, strict=True) if b])
        if found.terms:
            volume, lift = _volumes(history), np.nan_to_num(found._lift(history))
            total, weight = (_of_rivals(history, history, x) for x in (volume * lift, volume))
            theirs = total / np.where(weight > 0, weight, np.inf)
            slope, t2 = (
                x[-1] for x in changes.slopes([x[changes.rows] for x in (*columns, theirs)])
            )
            if slope < 0 and t2 > _CLEAR:
                causes = listing(dict.fromkeys(term.name for term in found.terms))
                text = f"Within {groups}, series take demand from each other through {causes}."
                return found, [info("rivals", text)]
        text = f"The table does not show that series take demand from each other within {groups}."
        return cls(), [info("no_rivals", f"{text} Each is forecast on its own.")]

    def with_shares(self, history: History, table: History | None = None) -> History:
        """With the logarithm of each series' share over its usual one, as a future covariate.

        Its rivals are those in ``table``. Without one they are those in ``history``, unless that
        has its shares already.
        """
        roles, is_done = history.covariates, table is None and SHARE in history.columns
        if is_done or not (self.terms and roles.future):
            return history
        table = table or history
        own, lift = _volumes(history), self._lift(history)
        volume, theirs = (own, lift) if table is history else (_volumes(table), self._lift(table))
        pull = _of_rivals(history, table, volume * np.exp(np.nan_to_num(theirs)))
        pull, weight = pull + own * np.exp(lift), _of_rivals(history, table, volume) + own
        usual = np.divide(pull, weight, np.exp(lift), where=weight > 0)
        share = (lift - np.log(usual)).astype(np.float32)
        roles = replace(roles, future=(*dict.fromkeys((*roles.future, SHARE)),))
        return replace(history, covariates=roles, columns=history.columns | {SHARE: share})

    def _lift(self, history: History) -> ByRow:
        """The logarithm of what its own covariates do to a series. NaN where none is known."""
        each = np.array([term.slope * term.of(history) for term in self.terms])
        lift = np.nansum(each, 0).clip(-_LARGEST_LIFT, _LARGEST_LIFT)
        return np.where(np.isnan(each).all(0), np.nan, lift)


def without_share(history: History) -> History:
    """With the user's own covariates alone."""
    future = tuple(name for name in history.covariates.future if name != SHARE)
    columns = {name: column for name, column in history.columns.items() if name != SHARE}
    return replace(history, covariates=replace(history.covariates, future=future), columns=columns)


def among(planned: History, table: History, horizon: int) -> History:
    """The ``planned`` series, and the other series of their ``table`` as they were known then."""
    rest = table.select(np.flatnonzero(planned.positions(table.names) < 0))
    origin = (planned.first_ticks + planned.lengths).max()
    rest = rest.before((rest.first_ticks + rest.lengths - origin).clip(0), horizon)
    return joined([planned, rest]) if len(rest) else planned


def _terms(history: History) -> list[Term]:
    terms, valued = [], ~np.isnan(history.y)
    for name in history.covariates.future:
        values = pd.Series(history.columns[name][valued])
        if isinstance(values.dtype, pd.CategoricalDtype):
            labels = pd.Series([*as_text(values.cat.categories), ""]).take(
                values.cat.codes.to_numpy()
            )
        elif name in history.covariates.categorical:
            labels = values.dropna()
        else:
            terms += [Term(name, None, bool(values.min() > 0))] * (values.nunique() > 1)
            continue
        common = [label for label in labels.value_counts().index.tolist() if label != ""]
        first = 1 - (labels == "").any()  # the label that the others are measured from
        terms += [Term(name, label, False) for label in common[first:][:_MOST_LABELS]]
    return terms


def _volumes(history: History) -> ByRow:
    """Each series' usual volume, which a wrong value hardly moves."""
    sold = ragged.means(np.where(history.scored, history.y > 0, np.nan), history.extents)
    sizes = np.nan_to_num(sold * usual_sizes(np.abs(history.y), history.extents))
    return np.repeat(sizes, history.extents)


def _of_rivals(history: History, table: History, values: ByRow) -> ByRow:
    """For each row of ``history``, the sum of its rivals' ``values``, which are rows of ``table``.
    A series with an empty label has none."""
    columns = list(history.covariates.rivals or ())
    labels = pd.concat([each.labels[columns].astype(object) for each in (table, history)])
    labels = labels.apply(lambda own: pd.Series(as_text(own)))
    groups = labels.groupby(columns).ngroup().to_numpy()
    (theirs, their_step), (series, step) = map(ragged.ranges, (table.extents, history.extents))
    ticks = np.append(table.first_ticks[theirs] + their_step, history.first_ticks[series] + step)
    owners = np.append(theirs, len(table) + series)
    cells = pd.factorize((ticks - ticks.min(initial=0)) * len(groups) + groups[owners])[0]
    sums = np.bincount(cells[: len(theirs)], values, cells.max(initial=0) + 1)[cells[len(theirs) :]]
    own = table.positions(history.names)[series]
    at = ticks[len(theirs) :] - table.first_ticks[own]
    inside = (own >= 0) & (at >= 0) & (at < table.extents[own])
    sums[inside] -= values[(table.offsets[own] + at)[inside]]
    return sums * (labels != "").all(axis=1).to_numpy()[len(table) + series]
