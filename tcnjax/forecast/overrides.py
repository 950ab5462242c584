"""A planner's overrides: reading their sheet, and the change that its rows make to a forecast."""

from collections.abc import Iterator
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
from tcnjax.inventory.cells import Table, numbers_in, open_cells, words_in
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
        groups, is_single = _groups(Table(raw, reading), history)
        if history.is_part or jax.process_count() > 1:
            shared = ~is_single & (kinds != "factor") & (amounts != 0)
            _refuse(raw, shared, "shares an amount within a group, but the table is in parts")
        sizes = np.array(list(map(len, groups)))
        series, rows = np.concatenate(groups), ragged.ranges(sizes)[0]
        starts, stops = spans_in(raw, history, series, rows, reading)
        within = (starts > 0) & (starts < horizon)
        _refuse(
            raw, np.bincount(rows, within & (stops == starts), len(sizes)) > 0, _no_step(history)
        )
        cells = (np.arange(horizon) >= starts[:, None]) & (np.arange(horizon) < stops[:, None])
        reasons, found = words_in(raw, "reason").tolist(), []
        for row, own in enumerate(ragged.spans(sizes)):
            if (used := cells[own].any(1)).any():
                terms = (raw.where(row), reasons[row], str(kinds[row]), float(amounts[row]))
                found.append(Override(*terms, series[own][used], cells[own][used]))
        notes = [note for note in raw.notes if note.severity == "warning"]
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
    overrides: list[Override], mean: ByStep, signed: Bool[np.ndarray, " series"], change: Change
) -> Iterator[tuple[Override, Change]]:
    """Add each override to ``change`` in place. Gives it, with the change before it."""
    for override in overrides:
        before = change[series := override.series]
        after = before.then(override.change(before.of(mean[series]), signed[series]))
        change.factor[series], change.added[series] = after.factor, after.added
        yield override, before


def on_change(history: History, mean: ByStep, change: Change) -> list[Note]:
    """A note on what the overrides did."""
    cells = change.touched
    before, after = (x[cells].sum() for x in (mean, change.of(mean)))
    text = f"The overrides change {cells.sum():,} steps of $count series, from {before:,.1f} to "
    return about(
        history.ids(np.any(cells, 1)), "overridden", f"{text}{after:,.1f} in all: $ids.", "info"
    )


def _refuse(raw: RawTable, wrong: Bool[np.ndarray, " rows"], fault: str) -> None:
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


def _groups(table: Table, history: History) -> tuple[list[Sizes], Bool[np.ndarray, " rows"]]:
    """The series that each row names, and whether it names them by an id. An empty cell is any."""
    raw, keys = table.cells, history.source.keys
    columns = {name: raw.find(name) for name in history.labels.columns if name not in _COLUMNS}
    if len(ids := id_columns(raw, keys, table.reading)) == 1 and not columns["unique_id"]:
        columns["unique_id"] = ids[0]
    columns = {name: own for name, own in columns.items() if own}
    ours, theirs = pd.DataFrame(index=history.labels.index), pd.DataFrame()
    is_blank = np.full(len(raw.frame), bool(columns))
    for name, own in columns.items():
        ours[name], known = pd.factorize(pd.Series(as_text(history.labels[name])))
        words = words_in(raw, str(own))
        found = _among(known.tolist(), words)
        is_any = (words == "") | (words.str.lower().isin(_EVERY) & (found < 0))
        theirs[name], is_blank = (
            np.where(is_any, np.nan, found),
            is_blank & (words == "").to_numpy(),
        )
    # A merged cell reads as empty, so it would reach every series.
    _refuse(raw, is_blank, "names no series. For every series, write all")
    given = theirs.reindex(range(len(raw.frame))).notna()
    is_single = np.zeros(len(given), bool)
    for key in filter(None, (["unique_id"], [*history.source.id_parts])):
        is_single |= given.reindex(columns=key, fill_value=False).all(axis=1).to_numpy()
    if spare := [
        name
        for name in raw.frame.columns
        if name not in (*columns.values(), *_COLUMNS)
        and plain(name).removesuffix("s") not in _REMARKS
    ]:
        # It might narrow a group, which would then be changed as a whole.
        text = (
            f"{listing(spare)}, which the model does not know. Series are named by "
            f"{listing(history.labels.columns)}, and the other columns are {listing(_COLUMNS, 6)}"
        )
        _refuse(raw, ~is_single, f"has the columns {text}")
        raw.inform("ignored_columns", f"Ignored the overrides' columns {listing(spare)}.")
    groups, members = [], dict[tuple[str, ...], Any]()
    for codes in theirs.reindex(given.index).to_numpy():
        names = tuple(theirs.columns[~np.isnan(codes)])
        if names not in members:
            members[names] = _members(ours[[*names]])
        groups.append(np.array(members[names].get((*codes[~np.isnan(codes)],), []), int))
    return groups, is_single


def _among(labels: list[str], words: pd.Series) -> np.ndarray:
    """Each word's place among the labels; -1 if it has none. Case counts only where it must."""
    folded = [
        pd.Series(x, dtype="string").str.normalize("NFKC").str.casefold() for x in (labels, words)
    ]
    places = pd.Series(np.arange(len(labels)), folded[0])[
        ~folded[0].duplicated(keep=False).to_numpy()
    ]
    found = positions(labels, words.tolist())
    return np.where(found >= 0, found, places.reindex(folded[1], fill_value=-1))


def _members(labels: pd.DataFrame) -> dict[tuple[int, ...], list[int]]:
    """The series that have each combination of these labels."""
    found: dict[tuple[int, ...], list[int]] = {}
    for series, own in enumerate(labels.to_numpy().tolist()):
        found.setdefault(tuple(own), []).append(series)
    return found
