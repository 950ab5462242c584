"""Updating a fitted model's history: new rows, new items and those that have ended."""

from dataclasses import replace
from typing import Any

import pandas as pd

from tcnjax.cleaning.look_alikes import Link
from tcnjax.config import Reading
from tcnjax.data.appending import on_changes, updated, without_ended
from tcnjax.data.logs import Overlap
from tcnjax.data.origins import refuse_other_times
from tcnjax.errors import InputError, check_choice
from tcnjax.forecast.overrides import Overrides
from tcnjax.inventory.stock import inherited
from tcnjax.io.files import Source
from tcnjax.notes import Note, about
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.pipeline.new_items import read_links, waiting_at_end
from tcnjax.pipeline.record import recorded


def update(
    fitted: FittedModel,
    rows: Source,
    reading: Reading,
    *,
    ended: Any,
    overlap: Overlap,
    like: Source,
    overrides: Source,
) -> FittedModel:
    """The model with ``rows`` in its history, and a line more in its record."""
    if rows is None and ended is None and like is None:
        raise InputError("Give the new rows, look-alikes, or the series that have ended.")
    if rows is None and overrides is not None:
        raise InputError("Overrides are scored on new rows. Give those too.")
    check_choice("overlap", overlap, (None, "add", "replace"))
    sheet = None if overrides is None else Overrides.of(overrides, inherited(reading))
    history = old = fitted.table
    look_alikes, links, notes = fitted.look_alikes, list[Link](), list[Note]()
    if like is not None:  # first, so that the new items' rows need no static columns
        history, links, notes = read_links(like, inherited(reading), history, look_alikes)
    known = history
    if rows is not None:
        history, said = updated(history, rows, reading, overlap)
        notes += said
    if links or look_alikes.links:
        seen = replace(fitted, look_alikes=look_alikes.with_links(links)).as_seen(history)
        look_alikes = look_alikes.renewed(links, seen, fitted.configured.summary.season)
        kept = {link.name for link in look_alikes.links}
        text = "$count series have enough values of their own, so they borrow none: $ids."
        notes += about([link.name for link in links if link.name not in kept], "own_history", text)
    history, said = without_ended(waiting_at_end(history, look_alikes), ended)
    notes = (on_changes(known, history) if rows is not None else []) + notes + said
    if history.covariates.hierarchy is not None:
        refuse_other_times(history)
    guesses = tuple(note for note in old.source.notes if note.kind == "guess")
    history = replace(history, source=replace(history.source, notes=guesses))
    record, said = recorded(fitted, history, sheet)
    new = replace(fitted, history=history, look_alikes=look_alikes.only_of(history))
    return replace(new, record=record, update_notes=notes + said)


def is_unchanged(old: FittedModel, new: FittedModel) -> bool:
    """Whether an update brought nothing new, as when a job is run again."""
    if old.variables is not new.variables or len(old.history.y) != len(new.history.y):
        return False
    logged = {0 if each.history.log is None else len(each.history.log) for each in (old, new)}
    steps = [
        pd.DataFrame({"y": h.y, "row": h.present, **h.columns}) for h in (old.history, new.history)
    ]
    same_series = old.history.labels.astype(str).equals(new.history.labels.astype(str))
    same_series &= [x[:3] for x in old.look_alikes.links] == [x[:3] for x in new.look_alikes.links]
    return len(logged) == 1 and same_series and steps[0].equals(steps[1])


def succeeding(new: FittedModel, old: FittedModel) -> FittedModel:
    """A model that was trained again, with the track record and the look-alikes of the old one."""
    record = [{**line, "refitted": True} for line in old.record]
    return replace(new, record=record, look_alikes=old.look_alikes)
