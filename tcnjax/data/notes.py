"""Telling the user what was made of a table."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from tcnjax.config import KEYS
from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.data.origins import span_of
from tcnjax.data.table import Table
from tcnjax.errors import listing

_SHOWN = re.compile("The (time is column|time step|target|series)|Series are|There is")
_PARTICULARS = r"(?<=[:,]) '[^']*',?| and [\d,]+ more|(?<=series )'[^']*'|[\d,]+"
_PACES = {"hour": 1 / 24, "day": 1, "week": 7, "month": 30.44, "quarter": 91.3, "year": 365.25}


def _holes(history: History) -> tuple[int, int]:
    """The absent rows and the empty cells between each series' first value and its last."""
    beyond = history.extents - history.lengths
    series, step = ragged.ranges(beyond)
    inside = np.ones(len(history.y), bool)
    inside[(history.offsets + history.lengths)[series] + step] = False
    absent, empty = inside & ~history.present, inside & history.present & np.isnan(history.y)
    return int(absent.sum()), int(empty.sum())


def _ignored(table: Table, history: History) -> list[str]:
    used = (*KEYS, *history.source.id_parts, *history.covariates.all)
    return [name for name in table.frame.columns if name not in used]


def _slower_series(table: Table, history: History) -> list[str]:
    """A sentence on the series whose own rows are evenly spaced at a longer step."""
    gaps, sizes = np.diff(table.ticks, prepend=0), table.sizes
    gaps[table.firsts] = gaps[np.minimum(table.firsts + 1, len(gaps) - 1)]
    low, high = (f.reduceat(gaps, table.firsts) for f in (np.minimum, np.maximum))
    slower = (sizes > 4) & (low > 1) & (high <= 1.15 * low)
    if not slower.any() or slower.all():
        return []
    steps = float(np.median(low[slower]))
    days = 0 if history.grid.unit == "step" else steps * history.grid.days
    paces = (name for name, size in _PACES.items() if 0.88 < days / size < 1.05)
    pace = next(paces, f"{steps:g} steps")
    return [
        f"The series {listing(np.array(history.names)[slower], 5)} have a row only every {pace}, "
        f"but are forecast in steps of {history.grid} like the others. Give them a table of their "
        "own."
    ]


def on_ignored(columns: Sequence[str]) -> list[str]:
    """A sentence on the columns that have no role, if there are any."""
    said = (
        f"Ignored the columns with no role: {listing(columns)}. Name them as future, past or "
        "static to use them."
    )
    return [said] * bool(columns)


def once_each(notes: Iterable[str]) -> list[str]:
    """Of the notes of a table's parts, the first of those that differ only in numbers and names."""
    kinds: dict[str, list[str]] = {}
    for note in notes:
        kinds.setdefault(re.sub(_PARTICULARS, "", note), []).append(note)
    alike = ((own[0], len(own) - 1, len(set(own)) > 1) for own in kinds.values())
    return [
        f"In one part, and likewise in {more:,} more: {first}" if differ else first
        for first, more, differ in alike
    ]


def remarks(table: Table, history: History, absent_is_zero: bool = False) -> tuple[str, ...]:
    """A sentence each on what was left out, the ignored columns and the masked rows."""
    (absent, empty), said = _holes(history), list(table.source.remarks)
    absent *= not absent_is_zero
    said += _slower_series(table, history) if absent else []
    said += on_ignored(_ignored(table, history))
    if absent:
        said.append(
            f"Masked {absent:,} absent rows as missing. If they mean zero, pass absent='zero' "
            "(--absent zero)."
        )
    if empty:
        said.append(f"Masked {empty:,} empty target cells as missing.")
    return tuple(said)


def summary(history: History) -> str:
    """What was read, in two lines, and a line for each guess that they do not show."""
    series = np.flatnonzero(history.lengths)
    lasts = history.times(series, history.lengths[series] - 1)
    return summary_of(history, len(history), history.times(series, 0 * series).append(lasts))


def summary_of(history: History, series: int, times: pd.Index | pd.Series) -> str:
    """The same for a table with the columns of ``history``, and with these series and times."""
    keys, roles = history.source.keys, history.covariates
    named = {"target": [keys.target], "time": [keys.time], "id": keys.ids}
    named |= {role: getattr(roles, role) for role in ("future", "past", "static")}
    named["hierarchy"] = roles.groups
    span = span_of(times) if len(times) else "with no value"
    columns = "; ".join(f"{role} {listing(names)}" for role, names in named.items() if names)
    read = f"Read {series:,} series in steps of {history.grid}, {span}."
    guesses = [f"{note}." for note in history.source.notes if not _SHOWN.match(note)]
    return "\n".join([read, f"Columns: {columns}.", *guesses])


def describe(table: Table, history: History) -> str:
    """Roles, frequency, series, spans, gaps, ignored columns and guesses, a line each."""
    (absent, empty), roles, lengths = _holes(history), history.covariates, history.lengths
    every = np.arange(len(history))
    first, last = (history.times(every, step) for step in (0 * lengths, np.maximum(lengths - 1, 0)))
    values = history.y[~np.isnan(history.y)]
    whole = "whole numbers" if (values % 1 == 0).all() else "numbers"
    kind = f"{whole} from {values.min():g} to {values.max():g}" if len(values) else ""

    lines = {
        "id": listing(table.source.keys.ids) or "none, so there is one series",
        "time": repr(table.source.keys.time),
        "target": repr(table.source.keys.target),
        **{
            role: listing(names, 30)
            for role in ("future", "past", "static")
            if (names := getattr(roles, role))
        },
        "frequency": str(history.grid),
        "series": f"{len(history):,}: {listing(history.names, 3)}",
        "rows": f"{len(table.frame):,}",
        "first times": span_of(first),
        "last times": span_of(last),
        "lengths": f"{lengths.min():,} to {lengths.max():,} steps, median {np.median(lengths):g}",
        "values": f"{kind}, {np.mean(values == 0):.0%} zeros" if len(values) else "none",
        "gaps": f"{absent:,} absent rows, {empty:,} empty cells",
        "future rows": f"{np.sum(history.extents - lengths):,} after the last values",
        "ignored": listing(_ignored(table, history), 30) or "no column",
    }
    rows = [*lines.items(), *(("guess", note) for note in table.source.notes)]
    rows += [("note", note) for note in (*table.source.remarks, *_slower_series(table, history))]
    return "\n".join(f"{name:<12} {text}" for name, text in rows)
