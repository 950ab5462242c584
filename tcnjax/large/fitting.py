"""A fit on a sample of a large table."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from tcnjax.config import FitConfig, Training
from tcnjax.data.budget import Budget, for_steps
from tcnjax.data.parts.table import LargeTable
from tcnjax.models.recipe import AnyModel, members_of
from tcnjax.pipeline.fit import fit_model
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.training.trainer import Callback

# The most steps in a sample: to train a network on, and only to learn the table's kind from.
_TO_TRAIN, _TO_LOOK = 1.5e7, 1e6
_SHARE_OF_ROOM = 0.6


def fit_on_sample(
    config: FitConfig, table: LargeTable[Any], callbacks: Sequence[Callback]
) -> FittedModel:
    """The model holds no series. It learns nothing about an id, so that those outside the sample
    are forecast as well as those in it."""
    room = _SHARE_OF_ROOM * Budget.of(table.reader.reading).room
    most = _TO_TRAIN if _trains(config.model, config.training) else _TO_LOOK
    sample = table.sample(min(most, room / for_steps(1, len(config.covariates.dynamic))))
    note = f"Fitted on a sample of {len(sample):,} of the {table.series:,} series."
    logging.getLogger("tcnjax").info(note)
    fitted = fit_model(config, sample, callbacks=callbacks)
    return replace(fitted, history=table.empty, notes=[note, *fitted.notes])


def _trains(model: AnyModel, training: Training) -> bool:
    if training.steps is not None:
        return training.steps > 0
    if members := members_of(model):
        return any(_trains(member, training) for member in members)
    return model.starting_weights() != {}
