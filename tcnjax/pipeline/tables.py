"""The tables that a model is given: the one that it is fitted on, and later ones."""

from dataclasses import replace
from typing import Any

from tcnjax.config import KEYS, FitConfig, Reading, names
from tcnjax.data.appending import shortened, with_validation
from tcnjax.data.history import History
from tcnjax.data.ragged import Sizes
from tcnjax.io.files import Source
from tcnjax.notes import Note
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.storage import migrate
from tcnjax.tables.opening import read_whole
from tcnjax.tables.request import Request
from tcnjax.tables.whole import read_history


def first_request(config: FitConfig) -> Request:
    """For a table to fit on."""
    reading = migrate.reading_as_begun(config)
    return Request(reading, config.covariates, config.horizon, None, config.training.progress)


def later_request(fitted: FittedModel, changes: dict[str, Any]) -> Request:
    """For a table that is read as the training table was, with some ``changes``."""
    reading, source = fitted.config.reading, fitted.history.source
    dayfirst = source.dayfirst if reading.dayfirst is None else reading.dayfirst
    # A column that the training table had under its standard name is no longer asked for.
    keys = source.keys
    used = {"id_col": keys.ids, "time_col": keys.time, "target_col": keys.target}
    stale = {k: None for k, v in used.items() if vars(reading)[k] and {*names(v)} <= {*KEYS}}
    found = {"dayfirst": dayfirst, "absent": "zero" if source.leaves_out_zeros else reading.absent}
    reading = Reading.of({**vars(reading), **found, **stale, **changes})
    return replace(first_request(fitted.config), reading=reading, like=fitted.history)


def read(config: FitConfig, data: Source) -> History:
    """All of a table to fit on."""
    return read_whole(data, first_request(config))


def read_with(config: FitConfig, data: Source, validation: Source) -> tuple[History, Sizes | None]:
    """Both tables as one history, and how many steps of each series are validation data."""
    history = read(config, data)
    if validation is None:
        return history, None
    later = read_history(validation, replace(first_request(config), like=history))
    return with_validation(history, later)


def lost_past(fitted: FittedModel, history: History) -> list[Note]:
    """A note if ``history`` lacks earlier values that the stored one has."""
    return shortened(fitted.history, history, fitted.configured.spec.context)
