"""Telling the user what was made of a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tcnjax.config import KEYS
from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.data.origins import span_of
from tcnjax.data.table import Table
from tcnjax.errors import listing
from tcnjax.notes import Note, about, info, warning

_SHOWN = ("id_col", "time_col", "target_col", "freq")  # the guesses that a summary shows itself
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


def _slower_series(table: Table, history: History) -> list[Note]:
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
    return about(
        history.ids(slower),
        "slower_series",
        f"The series $ids have a row only every {pace}, "
        f"but are forecast in steps of {history.grid} like the others. Give them a table of their "
        "own.",
    )


def on_ignored(columns: Sequence[str]) -> list[Note]:
    """A sentence on the columns that have no role, if there are any."""
    said = (
        f"Ignored the columns with no role: {listing(columns)}. Name them as future, past or "
        "static to use them."
    )
    return [info("ignored_columns", said)] * bool(columns)


def on_gaps(table: Table, history: History, absent_is_zero: bool = False) -> list[Note]:
    """Notes on the ignored columns and the masked rows."""
    (absent, empty), notes = _holes(history), on_ignored(_ignored(table, history))
    if absent and not absent_is_zero:
        text = (
            f"Masked {absent:,} absent rows as missing. If they mean zero, pass absent='zero' "
            "(--absent zero)."
        )
        notes += [*_slower_series(table, history), warning("absent_rows", text)]
    if empty:
        notes.append(info("empty_cells", f"Masked {empty:,} empty target cells as missing."))
    return notes


def summary(history: History) -> str:
    """What was read, in one line."""
    series = np.flatnonzero(history.lengths)
    lasts = history.times_ahead(series, -1)
    return summary_of(history, len(history), history.times(series, 0 * series).append(lasts))


def beyond_summary(history: History) -> list[Note]:
    """The notes of reading, but for the guesses that the summary shows."""
    return [n for n in history.source.notes if n.kind != "guess" or n.subject not in _SHOWN]


def summary_of(history: History, series: int, times: pd.Index | pd.Series) -> str:
    """The same for a table with the columns of ``history``, and with these series and times."""
    keys, roles = history.source.keys, history.covariates
    named = {"target": [keys.target], "time": [keys.time], "id": keys.ids}
    named |= {role: getattr(roles, role) for role in ("future", "past", "static")}
    named |= {"hierarchy": roles.level_columns, "rivals": roles.rivals or ()}
    span = span_of(times) if len(times) else "with no value"
    columns = "; ".join(f"{role} {listing(names)}" for role, names in named.items() if names)
    return f"Read {series:,} series in steps of {history.grid}, {span}. Columns: {columns}."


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
    notes = (*table.source.notes, *_slower_series(table, history))
    rows = [*lines.items(), *(("guess" if n.kind == "guess" else "note", n) for n in notes)]
    return "\n".join(f"{name:<12} {text}" for name, text in rows)
