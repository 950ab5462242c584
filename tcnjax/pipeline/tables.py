"""The tables that a model is given: the one that it is fitted on, later ones, and plans."""

import logging
from collections.abc import Callable, Iterable
from typing import Any

from tcnjax.config import KEYS, CovariateRoles, FitConfig, Reading, names
from tcnjax.data.appending import shortened
from tcnjax.data.budget import Budget, for_steps
from tcnjax.data.history import History
from tcnjax.data.io.files import Source
from tcnjax.data.notes import summary
from tcnjax.data.plan import with_plan
from tcnjax.data.ragged import Sizes
from tcnjax.pipeline.fitted import FittedModel, check_forecast_size
from tcnjax.runtime.tables import read_history, with_validation

logger = logging.getLogger("tcnjax")
Check = Callable[[History], None] | None


def read(config: FitConfig, data: Source) -> History:
    """A table to fit on."""
    return read_whole(data, config.reading, config.covariates, config.horizon, None)


def read_whole(
    data: Source,
    reading: Reading,
    covariates: CovariateRoles,
    horizon: int,
    like: History | None,
    check: Check = None,
) -> History:
    """A table whose forecast must fit in memory too. ``check`` may refuse it first."""
    history = read_history(data, reading, covariates, like)
    check_forecast_size(len(history), horizon)
    need = for_steps(len(history.y), len(covariates.dynamic), len(history) * horizon)
    Budget.of(reading).check(need)
    if check:
        check(history)
    logger.info(summary(history))
    warn(history.source.remarks)
    return history


def check_plan(config: FitConfig, history: History, plan: Source, start: Any) -> None:
    """So that a gap in the plan fails before any training."""
    if config.covariates.future or plan is not None or start is not None:
        with_plan(history, plan, config.reading, config.horizon, (), start)


def read_with(config: FitConfig, data: Source, validation: Source) -> tuple[History, Sizes | None]:
    """Both tables as one history, and how many steps of each series are validation data."""
    history = read(config, data)
    if validation is None:
        return history, None
    later = read_history(validation, config.reading, config.covariates, history)
    return with_validation(history, later)


def reread(fitted: FittedModel, data: Source, changes: dict[str, Any] | None = None) -> History:
    """Another table, read as the training table was. With none, the stored history."""
    if data is None:
        return fitted.table
    config, reading = fitted.config, reading_for(fitted, changes or {})
    return read_whole(data, reading, config.covariates, config.horizon, fitted.history)


def reading_for(fitted: FittedModel, changes: dict[str, Any]) -> Reading:
    """How the training table was read, with some ``changes``."""
    reading, source = fitted.config.reading, fitted.history.source
    dayfirst = source.dayfirst if reading.dayfirst is None else reading.dayfirst
    # A column that the training table had under its standard name is no longer asked for.
    keys = source.keys
    used = {"id_col": keys.ids, "time_col": keys.time, "target_col": keys.target}
    stale = {k: None for k, v in used.items() if vars(reading)[k] and {*names(v)} <= {*KEYS}}
    return Reading.of({**vars(reading), "dayfirst": dayfirst, **stale, **changes})


def lost_past(fitted: FittedModel, history: History) -> list[str]:
    """A note if ``history`` lacks earlier values that the stored one has."""
    return shortened(fitted.history, history, fitted.configured.spec.context)


def planned(
    fitted: FittedModel, history: History, plan: Source, start: Any
) -> tuple[History, list[str]]:
    """``history`` with the plan's rows, and the notes for its forecast."""
    config, known = fitted.config, set(fitted.configured.preprocessor.ids)
    ahead, notes = with_plan(history, plan, config.reading, config.horizon, known, start)
    return ahead, [*lost_past(fitted, history), *notes]


def warn(notes: Iterable[str]) -> None:
    """Log each note as a warning."""
    for note in notes:
        logger.warning(note)
