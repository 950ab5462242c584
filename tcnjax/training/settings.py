"""Settling every training setting: the user's, else the model's, else the usual."""

import math
from dataclasses import replace

from tcnjax.core.problem import Problem
from tcnjax.core.programs import Method
from tcnjax.models.base import Stage
from tcnjax.options import Training, filled, given

USUAL = Training(
    steps=1000, batch_size=64, learning_rate=3e-3, schedule="cosine", warmup=0.05,
    optimizer="adamw", weight_decay=0.1, clip_norm=1.0, average=0.1, sampling="scale",
    recency=1.0, id_dropout=0.1, metric="wql", checks=12, final_pass=0.25,
)  # fmt: skip
_ENOUGH_WINDOWS, _MOST_HORIZONS = 1000, 4


def settle(training: Training, problem: Problem) -> Training:
    """``training`` with steps in place of epochs, and nothing that the loop reads left open."""
    data, spec = problem.summary, problem.spec
    full = filled(training, filled(problem.model.training(data), USUAL))
    if full.epochs:
        cells = (full.batch_size or 1) * spec.horizon * spec.origins
        steps = full.epochs * math.ceil(data.steps / cells)
        full = replace(full, epochs=None, steps=steps, checks=training.checks or full.epochs)
    horizons = min(
        _ENOUGH_WINDOWS // data.series, _MOST_HORIZONS, data.length // (10 * data.horizon)
    )
    validation = min(max(horizons, 1) * data.horizon, max(data.length // 3, 1))
    return filled(full, Training(validation=validation, patience=max((full.checks or 1) // 3, 3)))


def for_stage(training: Training, stage: Stage, last: bool) -> Training:
    """The settings of one stage. Only the last may end on the validation span."""
    steps = max(round((training.steps or 1) * stage.share), 1)
    changes = {"steps": steps, "final_pass": training.final_pass if last else 0.0}
    return replace(training, **{**changes, **stage.changes})


def method_of(training: Training) -> Method:
    """The settled settings that are compiled in."""
    settled = given(training)
    compiled = ("optimizer", "weight_decay", "clip_norm", "schedule", "warmup", "remat")
    return Method(**{name: settled[name] for name in compiled}, average=bool(training.average))
