"""Reading a user's table as the history that this host works on."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from tcnjax.config import CovariateRoles, Names, Preparation, Reading
from tcnjax.core.setup import ConfiguredModel
from tcnjax.data.appending import with_rows
from tcnjax.data.history import History
from tcnjax.data.io.files import Source
from tcnjax.data.io.folders import Folder, data_files
from tcnjax.data.io.remote import Remote, local_copy
from tcnjax.data.notes import remarks
from tcnjax.data.origins import differing_ends, refuse_other_times
from tcnjax.data.panel import Panel
from tcnjax.data.ragged import Sizes
from tcnjax.data.table import load_table
from tcnjax.data.totals import named_totals, refuse_totals
from tcnjax.errors import InputError, listing
from tcnjax.models import Model
from tcnjax.nn.batch import Spec
from tcnjax.runtime import hosts


def read_history(
    source: Source, reading: Reading, covariates: CovariateRoles, like: History | None = None
) -> History:
    """This host's share of a table, on the grid and with the columns of ``like``, if given.

    Each of several hosts reads its share of a folder's files. Of any other table, each
    keeps a share of the series.
    """
    if covariates.hierarchy is not None:
        hosts.check_alone()
    known = () if like is None else (like.grid, like.source.keys)
    with hosts.together(), _own_files(source) as own:
        table = load_table(own, reading, covariates, *known)
        history = History.of(table, covariates)
    if len(set(grids := hosts.pool([str(history.grid)]))) > 1:
        raise InputError(f"The hosts found different time steps: {listing(grids)}. Pass freq.")
    said = remarks(table, history)
    if covariates.hierarchy is not None:
        refuse_other_times(history)
        refuse_totals(history)
        said += named_totals(history)
    notes = (*table.source.notes, *filter(None, [differing_ends(history)]))
    info = replace(table.source, notes=notes, remarks=said)
    return own_share(replace(history, source=info))


def prepare(
    data: Source,
    model: Model,
    *,
    horizon: int,
    season: int | None = None,
    future: Names = None,
    past: Names = None,
    static: Names = None,
    categorical: Names = None,
    available: str | None = None,
    preparation: Preparation | None = None,
    like: Source = None,
    **reading: Any,
) -> tuple[Model, Spec, Panel]:
    """Read a table for a training loop of your own.

    Args:
        data: A path or a frame.
        model: The model. Its open settings are chosen from the data.
        horizon: Steps to forecast.
        season: As for ``Forecaster``, and with the same default.
        future: Columns that are known ahead.
        past: Columns that are known only up to the present.
        static: Columns that have one value for each series.
        categorical: Those of the above whose numbers are labels.
        available: A column that is 0 in the rows that the loss must skip.
        preparation: Filling, holidays, events and transforms. Default: the model's own.
        like: The table that the model was prepared on. ``data`` then gets its vocabularies, moments
            and settings, so that the same weights read both. Default: ``data`` itself.
        **reading: The options of ``read_table``.

    Returns:
        The configured model, the ``Spec`` of its windows, and the ``Panel``. Series are in the
        order of their sorted ids, each with room for a horizon after its end.

    Raises:
        InputError: The table cannot be read, or the model cannot use it.

    Example:
        >>> network, spec, panel = core.prepare(sales, tj.MLP(), horizon=7)
        >>> spec.context
        28
    """
    covariates = CovariateRoles(future, past, static, categorical, available)  # type: ignore[arg-type]
    options = Reading.of(reading)
    history = History.of(
        load_table(data if like is None else like, options, covariates), covariates
    )
    configured = ConfiguredModel.of(history, model, horizon, preparation, season)
    if like is not None:
        table = load_table(data, options, covariates, history.grid, history.source.keys)
        history = History.of(table, covariates)
    roomy = history.select(np.arange(len(history)), history.lengths + horizon)
    return configured.model, configured.spec, configured.encode(roomy)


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
    both = with_rows(past, later.to_frame())
    found = pd.Index(history.names).get_indexer(pd.Index(both.names))
    held = both.lengths - np.where(found < 0, 0, history.lengths[found])
    return both, held


def own_share(history: History) -> History:
    """Every n-th series, if all n hosts hold the same ones."""
    count = jax.process_count()
    if count == 1 or any(names != history.names for names in hosts.pool([history.names])):
        return history
    if len(history) < count:
        raise InputError(f"{count} hosts cannot share {len(history)} series. Use fewer hosts.")
    return history.select(np.arange(jax.process_index(), len(history), count))


@contextmanager
def _own_files(source: Source) -> Iterator[Source]:
    """Files in one ``key=value`` folder stay together, since a series may span several."""
    count, remote = jax.process_count(), Remote.of(source)
    is_path = count > 1 and isinstance(source, str | os.PathLike)
    names = []
    if is_path and remote:
        names = [] if remote.is_object() else data_files(remote.files())
    elif is_path and (folder := Path(source).expanduser()).is_dir():
        names = [file.relative_to(folder).as_posix() for file in Folder.of(folder).files]
    tops = sorted({name.partition("/")[0] for name in names})
    if len(tops) < count:
        yield source
        return
    own = [name for name in names if name.partition("/")[0] in tops[jax.process_index() :: count]]
    with local_copy(source, only=own) as local:
        yield Folder(folder := Path(local).expanduser(), [folder / name for name in own])
