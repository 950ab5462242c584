"""A planner's overrides: reading their sheet, and the change that its rows make to a forecast."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.data.later import id_columns, named
from tcnjax.data.origins import span_of, spans_in
from tcnjax.data.ragged import Sizes
from tcnjax.errors import InputError, listing
from tcnjax.inventory.cells import Rows, Table, numbers_in, open_cells, words_in
from tcnjax.io.files import Source
from tcnjax.io.raw import RawTable, as_text, plain, positions
from tcnjax.notes import Note, about, info, warning
from tcnjax.uncertainty.changes import ByStep, Change

_KINDS = ("factor", "add", "value")
_COLUMNS = ("start", "end", *_KINDS, "reason")
_REMARKS = ("remark", "comment", "note", "author", "owner", "planner")  # these name no series
_EVERY = ("all", "total", "*")
Cells = Bool[np.ndarray, "chosen horizon"]


class Override(NamedTuple):
    """A row of the sheet, placed in a forecast."""

    where: str  # in the sheet
    reason: str
    kind: str
    amount: float
    series: Sizes
    cells: Cells

    def change(self, mean: ByStep, signed: Bool[np.ndarray, " chosen"]) -> Change:
        """For its series, which have this ``mean`` so far.

        An addition or a value is for each step, and for the series together. They share it by their
        means. More demand moves a range up, and less shrinks it, so that it stays above 0.
        """
        if self.kind == "factor":
            return Change.times(np.where(self.cells, self.amount, 1))
        size = np.abs(mean) * self.cells
        size = np.where(size.any(0), size, self.cells)
        more = self.amount - (self.kind == "value") * (mean * self.cells).sum(0)
        more = more * size / np.where(size.any(0), size.sum(0), 1)
        shrinks = (more < 0) & ~signed[:, None]
        factor = np.where(shrinks, (1 + more / np.where(mean > 0, mean, np.inf)).clip(0), 1)
        return Change(factor.round(12), np.where(shrinks, 0, more))


@dataclass(frozen=True)
class Overrides:
    """The cells of a sheet. Its rows apply in their order, each to the result of those above."""

    table: Table

    @classmethod
    def of(cls, source: Source, reading: dict[str, Any]) -> Self:
        """Open a sheet."""
        return cls(open_cells("overrides", source, {}, _COLUMNS, reading))

    @named("overrides")
    def placed(self, history: History, horizon: int) -> tuple[list[Override], list[Note]]:
        """The rows that reach the ``horizon`` steps after ``history``, and notes on the others."""
        raw, reading = self.table.cells.copy(), self.table.reading
        if raw.frame.empty:
            return [], []
        kinds, amounts = _amounts(Table(raw, reading))
        columns = _label_columns(Table(raw, reading), history)
        time = raw.find("ds") or raw.find(history.source.keys.time)
        if time and {"start", "end"}.isdisjoint(raw.frame.columns):  # a row for each step
            raw.frame = raw.frame.rename(columns={time: "start"}).assign(end=raw.frame[time])
        groups, is_single = _groups(raw, columns, history)
        _check_others(raw, columns.values(), is_single, history)
        if history.is_part or jax.process_count() > 1:
            shared = ~is_single & (kinds != "factor") & (amounts != 0)
            _refuse(raw, shared, "shares an amount within a group, but the table is in parts")
        sizes = np.array(list(map(len, groups)))
        series, rows = np.concatenate(groups), ragged.ranges(sizes)[0]
        starts, stops = spans_in(raw, history, series, rows, reading)
        between = (starts >= 0) & (starts < horizon) & (stops == starts)
        _refuse(raw, np.bincount(rows, between, len(sizes)) > 0, _no_step(history))
        cells = (np.arange(horizon) >= starts[:, None]) & (np.arange(horizon) < stops[:, None])
        reasons, found = words_in(raw, "reason").tolist(), []
        for row, own in enumerate(ragged.spans(sizes)):
            if (used := cells[own].any(1)).any():
                terms = (raw.where(row), reasons[row], str(kinds[row]), float(amounts[row]))
                found.append(Override(*terms, series[own][used], cells[own][used]))
        notes = [note for note in raw.notes if note.kind != "guess"]
        if not history.is_part:
            reached = np.bincount(rows, cells.any(1), len(sizes)) > 0
            dates = span_of(history.times_ahead(np.zeros(2, int), np.array([0, horizon - 1])))
            for unused, kind, tell, why in (
                (sizes == 0, "unknown_override", warning, "name no series of the forecast"),
                ((sizes > 0) & ~reached, "other_dates", info, f"lie outside its dates, {dates}"),
            ):
                if places := [raw.where(int(row)) for row in np.flatnonzero(unused)]:
                    notes.append(tell(kind, f"The overrides in {listing(places, 5)} {why}."))
        return found, notes


def in_turn(
    overrides: list[Override], mean: ByStep, signed: Bool[np.ndarray, " series"]
) -> tuple[Change, list[tuple[Change, Change]]]:
    """The change that all make together; and for each, that of its series before and after it."""
    change, turns = Change.times(np.ones(mean.shape)), []
    for override in overrides:
        before = change[series := override.series]
        after = before.then(override.change(before.of(mean[series]), signed[series]))
        change.factor[series], change.added[series] = after.factor, after.added
        turns.append((before, after))
    return change, turns


def on_change(history: History, mean: ByStep, change: Change) -> list[Note]:
    """A note on what the overrides did."""
    cells = change.touched
    before, after = (x[cells].sum() for x in (mean, change.of(mean)))
    text = f"The overrides change {cells.sum():,} steps of $count series, from {before:,.1f} to "
    text += f"{after:,.1f} in all: $ids."
    return about(history.ids(np.any(cells, 1)), "overridden", text, "info")


def _refuse(raw: RawTable, wrong: Rows, fault: str) -> None:
    if wrong.any():
        raise InputError(f"The override in {raw.where(int(wrong.argmax()))} {fault}.")


def _no_step(history: History) -> str:
    first = span_of(history.times_ahead(np.zeros(1, int), 0))
    return f"holds no step. They are {history.grid} apart, and the first is at {first}"


def _amounts(table: Table) -> tuple[np.ndarray, Float[np.ndarray, " rows"]]:
    """Each row's kind, and its number."""
    raw, numbers = table.cells, []
    for name in _KINDS:
        # 30% could be a factor of 0.3 or of 1.3.
        percent = words_in(raw, name).str.contains("%").to_numpy()
        _refuse(raw, percent, "has a percentage. For 30% more, write a factor of 1.3")
        own, unreadable = numbers_in(raw, name, table.reading)
        _refuse(raw, unreadable, f"has a {name} that is no number")
        numbers.append(own)
    given = ~np.isnan(numbers)
    columns = f"The columns are {listing(raw.frame.columns, 20)}"
    _refuse(raw, given.sum(0) != 1, f"needs exactly one of factor, add and value. {columns}")
    _refuse(raw, numbers[0] < 0, "has a factor below 0. For 30% less, write 0.7")
    return np.array(_KINDS)[given.argmax(0)], np.nansum(numbers, 0)


def _label_columns(table: Table, history: History) -> dict[str, str]:
    """For each of the history's labels that the sheet has, the sheet's column."""
    raw = table.cells
    columns = {name: raw.find(name) for name in history.labels.columns if name not in _COLUMNS}
    ids = id_columns(raw, history.source.keys, table.reading)
    if len(ids) == 1 and not columns["unique_id"]:
        columns["unique_id"] = ids[0]
    return {name: own for name, own in columns.items() if own}


def _groups(raw: RawTable, columns: dict[str, str], history: History) -> tuple[list[Sizes], Rows]:
    """The series that each row names, and whether it names them by an id. An empty cell is any."""
    ours, theirs = (
        pd.DataFrame(index=history.labels.index),
        pd.DataFrame(index=range(len(raw.frame))),
    )
    is_blank = np.full(len(theirs), bool(columns))
    for name, own in columns.items():
        ours[name], known = pd.factorize(pd.Series(as_text(history.labels[name])))
        found = _among(known.tolist(), words := words_in(raw, own))
        is_any = (words == "") | (words.str.lower().isin(_EVERY) & (found < 0))
        theirs[name] = np.where(is_any, np.nan, found)
        is_blank &= (words == "").to_numpy()
    # A merged cell reads as empty, so it would reach every series.
    _refuse(raw, is_blank, "names no series. For every series, write all")
    is_single = np.zeros(len(theirs), bool)
    for key in filter(None, (["unique_id"], [*history.source.id_parts])):
        is_single |= theirs.reindex(columns=key).notna().all(axis=1).to_numpy()
    groups, members = [], dict[tuple[str, ...], Any]()
    for codes in theirs.to_numpy(float):
        names = tuple(theirs.columns[given := ~np.isnan(codes)])
        if names not in members:
            members[names] = _members(ours[[*names]])
        groups.append(np.array(members[names].get((*codes[given],), []), int))
    return groups, is_single


def _check_others(raw: RawTable, known: Collection[str], is_single: Rows, history: History) -> None:
    """A column with no meaning is refused where it might be meant to narrow a group or a span."""
    others = [name for name in raw.frame.columns if name not in (*known, *_COLUMNS)]
    if not (others := [name for name in others if plain(name).removesuffix("s") not in _REMARKS]):
        return
    has_span = {"start", "end"} <= {*raw.frame.columns}
    has_digits = any(words_in(raw, name).str.match(r"\d").any() for name in others)
    text = (
        f"has the columns {listing(others)}, which the model does not know. Series are named by "
        f"{listing(history.labels.columns)}, and the other columns are {listing(_COLUMNS, 6)}"
    )
    _refuse(raw, ~is_single | (has_digits and not has_span), text)
    raw.inform("ignored_columns", f"Ignored the overrides' columns {listing(others)}.")


def _among(labels: list[str], words: pd.Series) -> np.ndarray:
    """Each word's place among the labels; -1 if it has none. Case counts only where it must."""

    def folded(text: Any) -> pd.Index:
        return pd.Index(text, dtype="string").str.normalize("NFKC").str.casefold()

    places = pd.Series(np.arange(len(labels)), folded(labels))
    places, found = places[~places.index.duplicated(keep=False)], positions(labels, words.tolist())
    return np.where(found >= 0, found, places.reindex(folded(words), fill_value=-1))


def _members(labels: pd.DataFrame) -> dict[tuple[int, ...], list[int]]:
    """The series that have each combination of these labels."""
    found: dict[tuple[int, ...], list[int]] = {}
    for series, own in enumerate(labels.to_numpy().tolist()):
        found.setdefault(tuple(own), []).append(series)
    return found
