"""A user's table as the history that this host works on, and how it was read."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from tcnjax import hosts
from tcnjax.data.columns import Covariates, Keys
from tcnjax.data.files import Source, parquet_files
from tcnjax.data.frames import FrameKind
from tcnjax.data.grid import Grid
from tcnjax.data.history import History
from tcnjax.data.notes import remarks
from tcnjax.data.plan import read_plan, with_plan
from tcnjax.data.ragged import Sizes
from tcnjax.data.table import load_table
from tcnjax.errors import InputError, listing
from tcnjax.options import Reading


@dataclass(frozen=True)
class Dataset:
    """``notes`` are the guesses made; ``remarks`` what was masked or ignored."""

    history: History
    keys: Keys
    kind: FrameKind
    dayfirst: bool | None = None
    notes: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()

    @classmethod
    def read(
        cls,
        source: Source,
        reading: Reading,
        covariates: Covariates,
        grid: Grid | None = None,
        keys: Keys | None = None,
    ) -> Self:
        """Each of several hosts reads its share of a Parquet folder's files. Of any other table
        that all hosts are given, each keeps a share of the series."""
        with hosts.together():
            table = load_table(_own_files(source), reading, covariates, grid, keys)
            history = History.of(table, covariates)
        if len(set(grids := hosts.pool([str(history.grid)]))) > 1:
            raise InputError(f"The hosts found different time steps: {listing(grids)}. Pass freq.")
        said = remarks(table, history)
        return cls(own_share(history), table.keys, table.kind, table.dayfirst, table.notes, said)

    def planned(self, plan: Source, reading: Reading, horizon: int, known: Any) -> History:
        """The history, with the future covariates of ``horizon`` more steps."""
        shared = ("time_format", "timezone", "decimal", "encoding")
        dayfirst = self.dayfirst if reading.dayfirst is None else reading.dayfirst
        reading = replace(
            Reading(dayfirst=dayfirst), **{name: getattr(reading, name) for name in shared}
        )
        sheet = None if plan is None else read_plan(plan, self.history, self.keys, reading)
        return with_plan(self.history, sheet, horizon, known)


def with_validation(history: History, later: History) -> tuple[History, Sizes]:
    """The training and the validation data as one history, and each series' validation steps."""
    found = pd.Index(history.names).get_indexer(pd.Index(later.names))
    ends = history.first_ticks + history.lengths
    if (early := (found >= 0) & (later.first_ticks < ends[found])).any():
        raise InputError(
            f"The validation data of {listing(np.array(later.names)[early])} begins before its "
            "training data ends. Give only the rows that follow."
        )
    past = history.select(np.arange(len(history)), history.lengths)
    frame = pd.concat([past.to_frame(), later.to_frame()], ignore_index=True)
    reading = Reading(id_col=history.id_parts)
    both = History.of(
        load_table(frame, reading, history.covariates, history.grid), history.covariates
    )
    found = pd.Index(history.names).get_indexer(pd.Index(both.names))
    return both, both.lengths - np.where(found < 0, 0, history.lengths[found])


def own_share(history: History) -> History:
    """Every n-th series, if all n hosts hold the same ones."""
    count = jax.process_count()
    if count == 1 or any(names != history.names for names in hosts.pool([history.names])):
        return history
    if len(history) < count:
        raise InputError(f"{count} hosts cannot share {len(history)} series. Use fewer hosts.")
    return history.select(np.arange(jax.process_index(), len(history), count))


def _own_files(source: Source) -> Source:
    """Files in one ``key=value`` folder stay together, since a series may span several."""
    count = jax.process_count()
    if count == 1 or not isinstance(source, str | os.PathLike) or not Path(source).is_dir():
        return source
    files = parquet_files(Path(source))
    tops = [file.relative_to(source).parts[0] for file in files]
    if len(set(tops)) < count:
        return source
    own = set(sorted(set(tops))[jax.process_index() :: count])
    return [file for file, top in zip(files, tops, strict=True) if top in own]
