"""Filling in the training settings: the user's come first, then the model's, then ``USUAL``."""

import math
from dataclasses import replace
from typing import Any

from tcnjax.config import Training, filled
from tcnjax.config.training import UNCLIPPED
from tcnjax.core.setup import ConfiguredModel
from tcnjax.errors import InputError
from tcnjax.models.base import Model, Stage
from tcnjax.models.settings import usual_validation

USUAL = Training(
    steps=1000, batch_size=64, learning_rate=3e-3, schedule="cosine", warmup=0.05,
    optimizer="adamw", weight_decay=0.1, clip_norm=1.0, average=0.1, sampling="scale",
    recency=1.0, id_dropout=0.1, metric="wql", checks=12, final_pass=0.25,
)  # fmt: skip
# For a faithful model: plain Adam on windows that are all alike.
PLAIN = replace(
    USUAL, schedule="constant", warmup=0.0, optimizer="adam", weight_decay=0.0,
    clip_norm=UNCLIPPED, average=0.0, sampling="uniform", recency=0.0, id_dropout=0.0,
    final_pass=0.0,
)  # fmt: skip


def check_steps(model: Model, training: Training) -> None:
    """Refuse to leave a model untrained, unless it brings its own weights."""
    for member in model.combined_models:
        check_steps(member, training)
    if training.steps == 0 and model.starting_weights() is None:
        raise InputError(
            f"{type(model).__name__}, as set up, starts from random weights, so steps must be at "
            "least 1."
        )


def settle(training: Training, configured: ConfiguredModel) -> Training:
    """``training`` with steps in place of epochs, and nothing that the loop reads left open."""
    data, spec = configured.summary, configured.spec
    usual = PLAIN if configured.model.faithful else USUAL
    full = filled(training.with_own_as_given(), filled(configured.model.training(data), usual))
    if full.epochs:
        cells = (full.batch_size or 1) * spec.horizon * spec.origins
        steps = full.epochs * math.ceil(data.steps / cells)
        full = replace(full, epochs=None, steps=steps, checks=training.checks or full.epochs)
    validation = usual_validation(data)
    return filled(full, Training(validation=validation, patience=max((full.checks or 1) // 3, 3)))


def as_compiled(configured: ConfiguredModel, training: Training) -> ConfiguredModel:
    """With the type that the network computes in, and how far its loops are unrolled."""
    dtype = "bfloat16" if training.precision == "bfloat16" else "float32"
    spec = replace(configured.spec, dtype=dtype, unroll=training.unroll or 1)
    members = tuple(as_compiled(member, training) for member in configured.members)
    return replace(configured, spec=spec, members=members)


def for_stage(training: Training, stage: Stage, last: bool) -> Training:
    """The settings of one stage. Only the last may end on the validation span."""
    steps = max(round((training.steps or 1) * stage.share), 1)
    changes: dict[str, Any] = {"steps": steps, "final_pass": training.final_pass if last else 0.0}
    if "learning_rate" in stage.changes and "optimizer" in training.own:
        changes["optimizer"] = USUAL.optimizer  # that rate is meant for it
    return replace(training, **{**changes, **stage.changes})
