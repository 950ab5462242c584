"""Putting several backtests on the same cells, for one report."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tcnjax.errors import InputError
from tcnjax.evaluation.scores import ReportData
from tcnjax.forecast.scores import Scores

if TYPE_CHECKING:
    from tcnjax.evaluation.backtest import Backtest

_SAME = "Backtests in one report must have the same data and windows."


def report_data(first: "Backtest", others: Sequence["Backtest"]) -> ReportData:
    """A table from elsewhere may cover other cells. Then all are scored on the shared ones."""
    model, *naive = first._scores
    notes: list[str] = [*first.notes]
    scores = [model]
    for other in others:
        theirs = other._scores[0]
        repeats = sum(one.name.split()[0] == theirs.name for one in scores)
        theirs = replace(theirs, name=f"{theirs.name} {repeats + 1}" if repeats else theirs.name)
        if first._fitted is None or other._fitted is None:
            theirs, said = _moved(theirs, other, first)
            notes += [f"{theirs.name}: {note}" for note in (*other.notes, *said)]
        elif not np.array_equal(theirs.y, model.y, equal_nan=True):
            raise InputError(_SAME)
        scores.append(theirs)
    shared = ~np.isnan([one.y for one in scores]).any(0)
    if not shared.any():
        raise InputError(f"{_SAME} These have no series and time in common.")
    if lost := np.sum(~shared & ~np.isnan(model.y)):
        notes.append(f"Left out {lost:,} values that not every model has a forecast of.")
    named = dict(zip((one.name for one in scores), (first, *others), strict=True))
    scores += naive
    scores = (
        [replace(one, y=np.where(shared, model.y, np.nan)) for one in scores] if lost else scores
    )
    levels = {name: one.levels for name, one in named.items() if len(one._by_level) > 1}
    blemished = {name: one.blemished for name, one in named.items() if one._fitted}
    found = [one._anomalies() for one in named.values()]
    anomalies = pd.concat(found).drop_duplicates(["unique_id", "ds"])
    models, rival = scores[: len(named)], scores[-1] if naive else None
    return ReportData(models, rival, first._rows, levels, blemished, anomalies, notes)


def _moved(scores: Scores, source: "Backtest", target: "Backtest") -> tuple[Scores, list[str]]:
    """``scores`` on the cells of ``target``. Of several forecasts of a time, each cell takes the
    one whose cutoff is nearest to its own."""
    own = target._scores[0]
    if str(source._history.grid) != str(target._history.grid):
        raise InputError(f"{_SAME} These differ in their time step.")
    pairs = _cells(target).merge(_cells(source), on=["name", "tick"], suffixes=("", "_theirs"))
    pairs["apart"] = (pairs["lead"] - pairs["lead_theirs"]).abs()
    pairs = pairs.sort_values("apart", kind="stable").drop_duplicates(["row", "lead"])
    here, there = ((pairs[f"row{side}"], pairs[f"lead{side}"]) for side in ("", "_theirs"))
    if not np.allclose(own.y[here], scores.y[there]):
        raise InputError(f"{_SAME} These differ in their actual values.")
    knots, mean = np.zeros(own.marginals.knots.shape), np.zeros(own.y.shape)
    y, series = np.full(own.y.shape, np.nan), np.zeros(len(own.y), int)
    knots[here], mean[here], y[here] = (
        scores.marginals.knots[there],
        scores.mean[there],
        own.y[here],
    )
    series[here[0]] = there[0]
    marginals = replace(scores.marginals[series], knots=knots)
    note = f"Its cutoffs are up to {pairs['apart'].max()} steps from those of {own.name}."
    moved = replace(scores, marginals=marginals, mean=mean, y=y, scales=own.scales)
    return moved, [note] * bool(pairs["apart"].any())


def _cells(backtest: "Backtest") -> pd.DataFrame:
    """The scored ones."""
    rows, (row, lead) = backtest._rows, np.nonzero(~np.isnan(backtest._scores[0].y))
    series = rows.series[row]
    ticks = rows.history.first_ticks[series] + rows.lengths[row] + lead
    names = rows.history.ids(series)
    return pd.DataFrame({"name": names, "tick": ticks, "row": row, "lead": lead})
