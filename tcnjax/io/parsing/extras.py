"""What an export carries beside the data: row numbers, units, marks and totals."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from tcnjax.config import Reading
from tcnjax.errors import InputError, listing
from tcnjax.io.formats.block import shape
from tcnjax.io.parsing import roles
from tcnjax.io.parsing.numbers import numeric_share, to_numbers
from tcnjax.io.raw import MISSING, RawTable, distinct, is_text, plain

_ROW_NAMES = ("", "no", "nr", "num", "number", "row", "rowid", "rownum", "rownumber", "rownames")
_ROW_NAMES += ("index", "idx", "sno", "srno", "slno", "line", "unnamed0", "column1", "lfdnr")  # type: ignore[assignment]
_TOTALS = ("total", "totals", "grandtotal", "sum")


def drop_row_numbers(raw: RawTable, named: Collection[str | None]) -> None:
    """Leave out a column that counts the rows, unless it is the time or the user ``named`` it."""
    frame, columns = raw.frame, list(raw.frame.columns)
    for column in dict.fromkeys([columns[0], *(c for c in columns[:30] if plain(c) in _ROW_NAMES)]):
        unnamed = plain(column) in ("", "unnamed0", "column1")
        if column in (*named, "unique_id") or len(frame) < 3 or not _counts_rows(frame[column]):
            continue
        others = [other for other in columns if other != column]
        times = roles.time_candidates(raw, columns)
        if not times or column in times or roles.named_targets([column]) or len(others) < 2:
            continue
        by_place = roles.is_named_id(column) or unnamed or raw.from_text
        if plain(column) in _ROW_NAMES or (by_place and frame[times[0]].nunique() > 1):
            raw.frame = frame.drop(columns=column)
            raw.inform(
                "row_numbers",
                f"Left out the column {column!r}, which numbers the rows (override: target_col)",
            )
            return


def _counts_rows(column: pd.Series) -> bool:
    """Whether the values are 0, 1, 2, … or 1, 2, 3, …, but perhaps for a total's at the end."""
    if column.dtype.kind in "Mmb" or str(column.iloc[0]).strip() not in ("0", "1", "0.0", "1.0"):
        return False
    for cells in (column.iloc[:-1][:100], column.iloc[:-1]):
        numbers = pd.to_numeric(cells.astype(object) if is_text(cells) else cells, errors="coerce")
        if not (np.diff(numbers.to_numpy(float, na_value=np.nan)) == 1).all():
            return False
    return True


def drop_units(raw: RawTable) -> None:
    """Leave out a first row that has no value, but text such as ``kWh`` above the numbers."""
    if not raw.from_text or len(raw.frame) < 3:
        return
    top = raw.frame.iloc[:2, :30].astype("string").fillna("").to_numpy(object)
    pairs = [(shape(a.strip()), shape(b.strip()), a) for a, b in top.T if re.match(r"\W*\d", b)]
    if (
        len(pairs) >= 2
        and not any(first in (second, "9") for first, second, _ in pairs)
        and not any(re.match(r"\s*\d[-\d./: ]*$", cell) for cell in top[0])
        and (not top[0, 0] or not all(cell.lower() in MISSING for *_, cell in pairs))
    ):
        raw.inform("units_row", f"Left out {raw.where(0)}, which holds units and no value")
        raw.frame = raw.frame.iloc[1:]


def mask_missing(raw: RawTable, reading: Reading) -> None:
    """Empty the cells that are among ``missing_values``, in the columns of values."""
    if not (marks := reading.missing_values):
        return
    frame, numbers = raw.frame, pd.to_numeric(pd.Series(marks), errors="coerce").dropna()
    keys = [raw.find(name) for name in (*(reading.id_col or ()), reading.time_col) if name]
    keys += [] if reading.time_col else roles.time_candidates(raw, list(frame.columns))
    masked, count = {}, 0
    for name in (c for c in frame.columns if c not in keys and not roles.is_named_id(c)):
        codes, cells = distinct(frame[name])
        marked = cells.str.lower().isin([mark.strip().lower() for mark in marks])
        marked |= pd.to_numeric(cells.str.replace(",", "."), errors="coerce").isin(numbers)
        rows = np.append(marked.to_numpy(bool), False)[codes]
        if rows.any() and numeric_share(column := frame[name].mask(rows)) > 0.5:
            masked[name], count = column, count + rows.sum()
    raw.frame = frame.assign(**masked)
    raw.inform("missing_values", f"Read {count:,} cells that are {listing(marks)} as empty")


def drop_totals(raw: RawTable, key: str) -> None:
    """Leave out the totals below the last row, also one for each unit. ``key`` is the time."""
    while len(raw.frame) > 1 and not re.search(r"\d", str(raw.frame[key].iloc[-1])):
        undated = int(raw.frame[key].iloc[::-1].notna().argmax())
        named = raw.from_text and plain(next(iter(raw.frame.iloc[-1].dropna()), "sum")) in _TOTALS
        count = 1 if named else undated
        if not (named or (undated and is_sum_of_rest(raw, count))):
            return
        raw.inform("total_row", f"Left out the totals below the table, from {raw.where(-count)}")
        raw.frame = raw.frame.iloc[:-count]


def drop_total_series(raw: RawTable, label: str) -> None:
    """Leave out a last row that sums the others, if its ``label`` is empty or says so."""
    name = raw.frame[label].iloc[-1]
    if len(raw.frame) > 2 and (pd.isna(name) or plain(name) in _TOTALS) and is_sum_of_rest(raw):
        raw.inform("total_row", f"Left out {raw.where(-1)}, the total of the rows above it")
        raw.frame = raw.frame.iloc[:-1]


def is_sum_of_rest(raw: RawTable, count: int = 1) -> bool:
    """Whether the last ``count`` rows add up to the sums of the others, within rounding."""
    filled = list(raw.frame.columns[raw.frame.iloc[-1].notna()])
    filled = [column for column in filled if numeric_share(raw.frame[column]) > 0.5]
    sums = []
    for column in filled[-50:]:
        try:
            values = to_numbers(replace(raw, notes=[]), column, None).to_numpy(float)
        except InputError:
            return False
        above = np.nan_to_num(values[:-count])
        sums.append(abs(above.sum() - values[-count:].sum()) <= 1e-3 * np.abs(above).sum())
    return bool(sums) and np.mean(sums) >= 0.5  # a price may have a mean there
