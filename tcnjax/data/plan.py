"""Joining the user's plan, the covariates known ahead, to a history by id and time."""

from collections.abc import Container
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tcnjax.config import Reading
from tcnjax.data import ragged
from tcnjax.data.history import Column, History, as_column
from tcnjax.data.later import check_named_ids, id_columns, ids_of, lacks_ids, named, sole_time
from tcnjax.data.opening_hours import closed_ahead
from tcnjax.data.origins import differing_ends, on_later_series, starting_at, steps_to
from tcnjax.data.ragged import Sizes
from tcnjax.errors import InputError, listing
from tcnjax.io.files import Source, read_cells
from tcnjax.io.parsing.columns import checked_numbers, claim, covariate
from tcnjax.io.parsing.extras import drop_totals, mask_missing
from tcnjax.io.parsing.roles import is_named_id
from tcnjax.io.parsing.spread import join_times
from tcnjax.io.parsing.times import to_times
from tcnjax.io.parsing.zones import in_zone, settled
from tcnjax.io.raw import RawTable, as_text
from tcnjax.notes import Note, about

_LEFT_OUT = " Left out $count series: $ids."


class TableFacts(NamedTuple):
    """What a part has to know of its whole table."""

    end: int  # the tick after the latest value
    planned: bool  # whether any of its series is in the plan
    last_part: int  # to which the plan's new series go


@named("plan")
def read_plan(source: Source, history: History, reading: Reading) -> RawTable:
    """The plan with the columns ``unique_id`` and ``ds``. With no id, it holds for every series."""
    raw, covariates, keys = read_cells(source, reading), history.covariates, history.source.keys
    if (was := raw.frame.attrs.get("target_col")) in covariates.future:
        raw.frame = raw.frame.rename(columns={"y": was})  # read_table took it for a target
    claim(raw, covariates.future + covariates.labels, "future")
    if missing := [name for name in covariates.future if name not in raw.frame]:
        raise InputError(
            f"The future covariates lack the column {listing(missing)}. "
            f"Their columns are {listing(raw.frame.columns, 20)}.{raw.other_header}"
        )
    raw.grid, ids = history.grid, id_columns(raw, keys, reading)
    check_named_ids([raw], reading)
    mask_missing(raw, reading)
    reading = join_times(raw, replace(reading, layout="long", id_col=ids), covariates.all)
    own = raw.need(reading.time_col, "time") if reading.time_col else raw.find(keys.time)
    time = own or sole_time(raw, (*ids, *covariates.all), keys)
    drop_totals(raw, time)
    columns = {"unique_id": ids_of(raw, ids, history).array} if ids else {}
    local = to_times(raw, time, reading)
    others = [name for name in raw.frame.columns if name not in (time, *covariates.all)]
    repeats = not ids and settled(local, reading.timezone).dropna().duplicated().any()
    if keys.ids and not ids and (repeats or any(map(is_named_id, others))):
        raise lacks_ids(raw, keys)
    wanted = [name for name in covariates.future + covariates.labels if name in raw.frame]
    columns |= {name: covariate(raw, name, reading, covariates).array for name in wanted}
    columns |= {n: raw.frame[n].array for n in history.source.id_parts if n in raw.frame}
    times = in_zone(raw, local, reading.timezone, pd.Series(columns["unique_id"]) if ids else None)
    raw.frame = pd.DataFrame({**columns, "ds": times.array}, raw.frame.index).dropna(subset="ds")
    return raw


def with_plan(
    history: History,
    source: Source,
    reading: Reading,
    horizon: int,
    known: Container[str] | None,
    start: Any = None,
    whole: TableFacts | None = None,
) -> tuple[History, list[Note]]:
    """The series to forecast, each with ``horizon`` steps of future covariates after its origin;
    and notes on how the dates were decided.

    An id that is neither in the history nor among the ``known`` ones is a new series if the plan
    describes it fully; without ``known``, none is. Other rows of the plan that are not needed are
    passed over. A part of a ``whole`` table may be left with no series.
    """
    if reading.dayfirst is None:
        reading = replace(reading, dayfirst=history.source.dayfirst)
    plan = None if source is None else read_plan(source, history, reading)
    if plan is not None and "unique_id" in plan.frame and known is not None:
        history = _with_new_series(history, plan.frame, horizon, known)
    notes = [note for note in (plan.notes if plan else ()) if note.severity == "warning"]
    origins, elsewhere = history.lengths, whole is not None and whole.planned
    if plan is not None or history.covariates.future or elsewhere:
        origins, planned = _planned_origins(history, plan, horizon, whole)
        if not (history.covariates.future or planned[history.lengths > 0].any() or elsewhere):
            planned[:] = True  # such a plan only adds new series
        if (planned.any() or elsewhere) and not planned.all():
            text = "Left out $count series that the plan lacks: $ids."
            notes += about(history.ids(~planned), "not_planned", text)
            history, origins = history.select(np.flatnonzero(planned)), origins[planned]
    elif start is None:
        notes += about(
            history.ids(history.extents > history.lengths),
            "empty_end",
            "$count series end in rows without a value, and are forecast from the first of these: "
            "$ids. To begin later, pass start (--start).",
        )
    if start is not None and len(history):
        origins = steps_to(history, start, reading)
    elif history.covariates.hierarchy is not None:
        ticks = history.first_ticks + origins
        origins = ticks[(history.lengths > 0) | ~history.lengths.any()].max() - history.first_ticks
    if whole and not ((history.lengths == 0) | (origins > 0)).any():
        return history.emptied(), notes + on_later_series(np.array(history.names))
    history, moves = starting_at(history, origins)
    notes += moves
    if start is None:
        notes += differing_ends(history, "warning")
    history = history.with_steps_ahead(horizon)
    if plan is not None:
        history = _join(history, plan, horizon)
    history, short = fully_planned(history, horizon)
    if short and (history.covariates.hierarchy is not None or not (len(history) or whole)):
        raise InputError(refusal_of(short[0]))
    return history, notes + short


def _planned_origins(
    history: History, plan: RawTable | None, horizon: int, whole: TableFacts | None
) -> tuple[Sizes, np.ndarray]:
    """Each series' first planned step after its last value, and whether it has any.

    A series that lacks only its latest values joins the others, if the plan ends a horizon after
    theirs. The rows of the table that have no target count as planned, unless the plan has a whole
    horizon for their series.
    """
    lengths, far = history.lengths, np.iinfo(np.int64).max
    series, step = ragged.ranges(history.extents - lengths)
    step = lengths[series] + step
    there = history.present[history.offsets[series] + step]
    series, step = series[there], step[there]
    if plan is not None:
        reach = None if "unique_id" in plan.frame else 2 * horizon + 1
        more, _, later = _rows_for(history, plan, reach)
        wanted = (np.bincount(more, minlength=len(history)) < horizon)[series]
        series, step = np.append(series[wanted], more), np.append(step[wanted], later)
    first, last = np.full(len(history), far), np.full(len(history), -1)
    np.minimum.at(first, series, step)
    np.maximum.at(last, series, step)
    if plan is not None and "unique_id" not in plan.frame:  # it holds for every series
        begins = history.grid.ticks(history.grid.instants(plan.frame["ds"])).min()
        first = np.minimum(first, np.maximum(begins - history.first_ticks, lengths))
    planned = first < far
    origins = np.where(planned, first, lengths)
    # The plan need not list the closed hours with which the forecast begins.
    closed = np.pad(closed_ahead(history, horizon, _open_rows(history)), ((0, 0), (0, 1)))
    origins = np.where(origins - lengths <= np.argmin(closed, 1), lengths, origins)
    latest = (history.first_ticks + lengths)[lengths > 0].max(initial=-far // 2)
    common = (whole.end if whole else latest) - history.first_ticks
    late = (origins < common) & (common - lengths <= horizon) & (last + 1 == common + horizon)
    return np.where(late, common, origins), planned


def _open_rows(history: History) -> np.ndarray:
    """The rows of the table, but for those that were only filled in as zero."""
    columns = (history.columns[name] for name in history.covariates.future)
    number = next((column for column in columns if isinstance(column, np.ndarray)), 0)
    return history.present & ~((history.y == 0) & np.isnan(number))


def fully_planned(history: History, horizon: int) -> tuple[History, list[Note]]:
    """The series whose plan has no gap, and a note on the others. Closed times need no row."""
    ahead = (history.offsets + history.lengths)[:, None] + np.arange(horizon)
    short, notes = np.zeros(len(history), bool), []
    for name in history.covariates.future:
        column = history.columns[name]
        empty = ~history.present[ahead]
        if isinstance(column, np.ndarray):  # an empty category is a category: "no event"
            empty |= np.isnan(column[ahead])
        if empty.any():
            empty &= ~closed_ahead(history, horizon, _open_rows(history))
        if (empty := empty & ~short[:, None]).any():
            series, step = (index[:3] for index in np.nonzero(empty))
            pairs = zip(series, history.times_ahead(series, step).astype(str), strict=True)
            first = ", ".join(f"{history.names[s]!r} at {time}" for s, time in pairs)
            text = (
                f"The future covariate {name!r} is missing for {empty.sum():,} of the "
                f"{empty.size:,} steps to forecast, first for {first}. Pass them as future "
                f"(--plan), or as rows with an empty target.{_LEFT_OUT}"
            )
            notes += about(history.ids(empty.any(1)), "short_plan", text, subject=name)
            short |= empty.any(1)
    return history.select(np.flatnonzero(~short)) if notes else history, notes


def refusal_of(short_plan: Note) -> str:
    """The words of such a note, where the forecast cannot do without its series."""
    return short_plan.text.removesuffix(_LEFT_OUT)


def _with_new_series(
    history: History, plan: pd.DataFrame, horizon: int, known: Container[str]
) -> History:
    codes, ids = pd.factorize(plan["unique_id"])
    present = set(history.names)
    fresh = np.array([name not in present and name not in known for name in as_text(ids)])
    rows = plan[(fresh & (np.bincount(codes) >= horizon))[codes]]
    if rows.empty or not set(history.labels.columns) <= set(plan.columns):
        return history
    rows = rows.sort_values("ds").groupby("unique_id", observed=True, as_index=False).first()
    instants = history.grid.instants(rows["ds"])
    labels = pd.concat([history.labels, rows[history.labels.columns]], ignore_index=True)
    anchors = history.grid.anchors(instants, np.arange(len(rows)))
    return history.with_series(labels, anchors, history.grid.ticks(instants))


def _rows_for(history: History, plan: RawTable, reach: int | None) -> tuple[Sizes, Sizes, Sizes]:
    """The series, row and step of each planned time after a series' end, within ``reach`` steps."""
    instants = history.grid.instants(plan.frame["ds"])
    if "unique_id" in plan.frame:
        codes, ids = pd.factorize(plan.frame["unique_id"])
        series = history.positions(as_text(ids))[codes]
        rows = np.flatnonzero(series >= 0)
        series = series[rows]
    else:
        ticks, ends = history.grid.ticks(instants), history.first_ticks + history.lengths
        order = np.argsort(ticks)
        low, high = (np.searchsorted(ticks[order], ends + n) for n in (0, reach or 0))
        series, step = ragged.ranges(high - low)
        rows = order[low[series] + step]
    step = history.grid.ticks(instants[rows]) - history.first_ticks[series]
    ahead = step - history.lengths[series]
    wanted = (ahead >= 0) & (ahead < (reach or np.inf))
    wanted &= history.grid.holds(instants[rows], history.anchors[series])
    return series[wanted], rows[wanted], step[wanted]


def _join(history: History, plan: RawTable, horizon: int) -> History:
    series, rows, step = _rows_for(history, plan, horizon)
    target = history.offsets[series] + step
    if (twice := pd.Index(target).duplicated()).any():
        row, name = rows[twice][0], history.names[series[twice][0]]
        raise InputError(
            f"The future covariates have a duplicate of the time {plan.frame['ds'].iloc[row]} "
            f"for series {name!r} ({plan.where(row)})."
        )
    history.present[target] = True
    for name in history.covariates.future:
        history.columns[name] = _overwritten(history.columns[name], target, plan, name, rows)
    return history


def _overwritten(
    old: Column, target: np.ndarray, plan: RawTable, name: str, rows: np.ndarray
) -> Column:
    if isinstance(old, np.ndarray):
        old[target] = np.asarray(as_column(checked_numbers(plan, name, None)))[rows]
        return old
    codes, values = pd.factorize(plan.frame[name].iloc[rows])
    labels = pd.Index(as_text(old.categories) + as_text(values))
    recode, categories = pd.factorize(labels)
    merged = np.append(recode[: len(old.categories)], -1)[old.codes]
    merged[target] = np.append(recode[len(old.categories) :], -1)[codes]
    return pd.Categorical.from_codes(merged, categories)
