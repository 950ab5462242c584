"""The tables beside a model's history: a plan, items and due stock. They have the model's roles."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tcnjax.config import KEYS, Reading
from tcnjax.data.history import History
from tcnjax.errors import InputError, listing
from tcnjax.io.files import Source
from tcnjax.io.parsing.columns import Keys, lend_ids, series_ids
from tcnjax.io.parsing.roles import time_candidates
from tcnjax.io.parsing.times import date_share, spells_times
from tcnjax.io.raw import RawTable

_SPELLING = ("dayfirst", "time_format", "timezone", "decimal", "encoding", "missing_values")


def spelling_of(reading: Reading) -> dict[str, Any]:
    """The options of a table that say how its cells are spelt. They hold for its plan too."""
    return {name: getattr(reading, name) for name in _SPELLING}


def paired(table: Source, shared: dict[str, Any]) -> tuple[Source, dict[str, Any]]:
    """A table may come as a pair with options of its own, which go before the ``shared`` ones."""
    is_pair = isinstance(table, tuple) and len(table) == 2 and isinstance(table[1], dict)
    return (table[0], shared | table[1]) if is_pair else (table, shared)


def with_options(table: Source, shared: dict[str, Any]) -> tuple[Source, Reading]:
    """The table alone, and how to read it."""
    source, options = paired(table, shared)
    return source, Reading.of(options)


@contextmanager
def named(what: str) -> Iterator[None]:
    """A refusal says which of the tables it is about, and how to give that one an option."""
    try:
        yield
    except InputError as error:
        own = (
            f" For this table alone, begin a reading flag with --{what}., or pass (table, options)."
        )
        raise InputError(f"In the {what} table: {error}{own * ('(--' in str(error))}") from error


def id_columns(raw: RawTable, keys: Keys, reading: Reading) -> list[str]:
    """Those that are named, or the model's own, or ``unique_id``; none if it has none of these."""
    choices = (reading.id_col or (), keys.ids, KEYS[:1])
    return next(filter(None, (replace(keys, ids=tuple(ids)).ids_in(raw) for ids in choices)), [])


def check_named_ids(tables: list[RawTable], reading: Reading) -> None:
    """Refuse an ``id_col`` that none of the ``tables`` has."""
    for name in reading.id_col or ():
        if not any(raw.find(name) for raw in tables):
            tables[0].need(name, "id")


def lacks_ids(raw: RawTable, keys: Keys) -> InputError:
    """The refusal of a table that needs ids."""
    return InputError(
        f"The model's id is {listing(keys.ids or KEYS[:1])}, which is not among "
        f"{listing(raw.frame.columns, 20)}. Pass id_col (--id-col).{raw.other_header}"
    )


def ids_of(raw: RawTable, columns: list[str], history: History) -> pd.Series:
    """Each row's id, as the history spells it. Rows that have none are left out of ``raw``."""
    groups = history.covariates.groups
    unnamed = lend_ids(raw, [name for name in columns if name not in groups], is_log=True)
    raw.frame = raw.frame[~unnamed] if np.any(unnamed) else raw.frame
    return history.respelt(series_ids(raw, columns, groups))


def date_columns(raw: RawTable, taken: Collection[str]) -> list[str]:
    """The columns that hold dates, but for those that are ``taken``."""
    free = [name for name in raw.frame.columns if name not in taken]
    return [
        name for name in free if date_share(raw.frame[name]) > 0.5 or spells_times(raw.frame[name])
    ]


def sole_time(raw: RawTable, taken: Collection[str], keys: Keys) -> str:
    """``ds``, or else the only column that holds dates, or else the model's own."""
    free = [name for name in raw.frame.columns if name not in taken]
    found = ["ds"] if "ds" in free else date_columns(raw, taken)
    found = found or [*filter(None, [raw.find(keys.time)])] or time_candidates(raw, free)
    if len(found) != 1:
        raise InputError(
            f"Cannot tell which of {listing(found or raw.frame.columns, 20)} is the time. Pass "
            "time_col (--time-col)."
        )
    return found[0]
