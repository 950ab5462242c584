"""Reading the table of look-alikes, and giving its new items a place in a history."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tcnjax.cleaning.look_alikes import Link, LookAlikes
from tcnjax.data import ragged
from tcnjax.data.appending import with_series
from tcnjax.data.history import History
from tcnjax.data.later import named
from tcnjax.errors import InputError, listing
from tcnjax.inventory.cells import Table, numbers_in, open_cells, words_in
from tcnjax.io.files import Source
from tcnjax.io.parsing.columns import covariate
from tcnjax.io.raw import RawTable, positions
from tcnjax.notes import Note, about, info


def read_links(
    source: Source, reading: dict[str, Any], history: History, known: LookAlikes
) -> tuple[History, list[Link], list[Note]]:
    """The history with the items that it lacked, which have no steps; and each row's link."""
    table = open_cells("like", source, {"like": "like"}, ("factor",), reading)
    if table.cells.frame.empty:
        return history, [], []
    with named("like"):
        raw, ids, used = table.rows(history)
        links = _links(table := Table(raw, table.reading), ids, history, known)
        lenders = [link.like for link in links]
        every = pd.concat(own.labels.set_axis(own.names) for own in (history, known.lenders) if own)
        labels = every[~every.index.duplicated()].loc[lenders].reset_index(drop=True)
        labels = _with_own_labels(labels, table, history).assign(unique_id=ids)
        taken = {*map(raw.find, (*used, *labels.columns)), "like", "factor"}
        notes = _on_others(raw, [name for name in raw.frame.columns if name not in taken])
    fresh, anchors = history.positions(ids) < 0, history.anchors[history.positions(lenders)]
    notes += about(ids[fresh], "new_series", "Added $count new series: $ids.", "info")
    return with_series(history, labels[fresh], anchors[fresh]), links, notes


def _links(table: Table, ids: pd.Index, history: History, known: LookAlikes) -> list[Link]:
    raw, names = table.cells, history.ids(history.lengths > 0).tolist()
    names += [name for link in known.links for name in (link.name, link.like)]
    names = [*dict.fromkeys(names)]
    found = positions(names, words_in(raw, "like").tolist())
    factors, unreadable = numbers_in(raw, "factor", table.reading)
    for wrong, fault in (
        (ids.duplicated(), "is there a second time"),
        (found < 0, f"needs a look-alike that has values, such as {listing(names, 3)}"),
        (ids == np.array(names)[found], "is its own look-alike"),
        (unreadable | (factors <= 0), "needs a factor above 0, or none"),
    ):
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{ids[row]!r}, in {raw.where(row)}, {fault}.")
    rows = zip(ids, found, np.nan_to_num(factors, nan=1).tolist(), strict=True)
    return [Link(name, names[lender], factor, history.end) for name, lender, factor in rows]


def _on_others(raw: RawTable, others: list[str]) -> list[Note]:
    """Columns with no meaning are ignored, unless one might be the factor."""
    numbers = [name for name in others if words_in(raw, name).str.fullmatch(r"[\d.,]+ ?%?").any()]
    if numbers and "factor" not in raw.frame:
        raise InputError(f"Is {listing(numbers)} the factor? Name that column factor, or add one.")
    text = f"Ignored the look-alikes' columns {listing(others)}."
    return [info("ignored_columns", text)] * bool(others)


def _with_own_labels(labels: pd.DataFrame, table: Table, history: History) -> pd.DataFrame:
    """A new item has its look-alike's labels, but for those that its row gives."""
    raw = table.cells
    for name in labels.columns[1:]:
        if own := raw.find(name):
            renamed = replace(raw, frame=raw.frame[[own]].set_axis([name], axis=1))
            given = covariate(renamed, name, table.reading, history.covariates)
            given = given.reset_index(drop=True)
            labels[name] = given.astype(object).where(given.notna(), labels[name].astype(object))
        elif name in history.source.id_parts:
            raise InputError(f"A new item needs each column of its id, and {name!r} is missing.")
    return labels.infer_objects()


def waiting_at_end(history: History, look_alikes: LookAlikes) -> History:
    """A new item that has no value yet is forecast from the table's end, or its plan's start."""
    waits = pd.Index(history.names).isin([link.name for link in look_alikes.links])
    late = (history.end - history.first_ticks).clip(0) * (waits & (history.lengths == 0))
    if not late.any():
        return history
    extents = (history.extents - late).clip(0)
    rows = np.repeat(history.offsets + late, extents) + ragged.ranges(extents)[1]
    return replace(history.with_rows(rows, extents, late), lengths=history.lengths)
