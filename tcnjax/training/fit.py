"""From a history to a fitted model: configure, encode, hold out, train, and study the errors."""

import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from tcnjax.config import FitConfig, Training, filled
from tcnjax.core.setup import ConfiguredModel
from tcnjax.data.history import History
from tcnjax.data.panel import Panel
from tcnjax.data.ragged import Sizes
from tcnjax.errors import InputError, listing
from tcnjax.models.base import Variables
from tcnjax.models.composition import composition
from tcnjax.models.naming import as_in_format_1
from tcnjax.prediction.fitted import FittedModel
from tcnjax.prediction.residuals import Residuals
from tcnjax.runtime import hosts
from tcnjax.runtime.runner import Runner
from tcnjax.training.adaptation import Adaptation
from tcnjax.training.checkpoint import checkpoint_format
from tcnjax.training.settings import settle
from tcnjax.training.trainer import Trainer, Watch
from tcnjax.training.validation import Knots, Validation

logger = logging.getLogger("tcnjax")
_WINDOWS, _SAMPLED_WINDOWS = 1024, 256
_PRIOR_CELLS = 12_000


def fit_model(
    config: FitConfig,
    history: History,
    held: Sizes | None = None,
    start: FittedModel | None = None,
    watch: Watch | None = None,
) -> FittedModel:
    """Train on ``history``, or go on from the model ``start``.

    ``held`` is how many of each series' last steps the user gave as validation data. Without it,
    the latest span is held out.
    """
    past, training = history, config.training
    if (history.extents != history.lengths).any():
        past = history.select(np.arange(len(history)), history.lengths)
    if held is not None:
        training = filled(training, Training(final_pass=0.0))
    if start:
        preprocessor = start.configured.preprocessor.refreshed(past, hosts.pool)
        configured = replace(start.configured, preprocessor=preprocessor)
    else:
        if checkpoint_format(training.checkpoint_dir) == 1:  # go on as that fit began
            config = replace(config, model=as_in_format_1(config.model))
            past = replace(past, source=replace(past.source, stamps_end=False))
        configured = _configure(config, past, held)
    configured = replace(configured, spec=replace(configured.spec, dtype=training.precision))
    training = settle(training, configured)
    if held is None:
        longest = past.lengths // (2 if config.training.validation else 3)
        held = np.minimum(training.validation or 0, longest)
    panel, notes = _encode(config, configured, past)
    validation = Validation.of(
        configured, panel, np.maximum(panel.lengths - held, 0), _most_windows(configured)
    )
    learn = _train_and_adapt if composition(configured.model).has_prior else _train
    variables, knots, log, score = learn(validation, training, start, watch)
    if skipped := sum(row["skipped"] for row in log):
        notes.append(f"Skipped {skipped} training steps whose loss or gradient was not finite.")
        logger.warning(notes[-1])
    if knots is None:
        residuals = start.residuals if start else Residuals.none(config.horizon)
        notes.append(
            "There was no validation span, so no errors could be fitted for paths and calibration."
        )
    else:
        residuals = Residuals.fit(validation.marginals(knots), validation.y, hosts.pool)
    return FittedModel(config, configured, history, variables, residuals, log, score, notes)


class _Learned(NamedTuple):
    variables: Variables
    knots: Knots | None  # of the validation windows, by weights that never saw them
    log: list[dict[str, Any]]
    score: float | None


def _train(
    validation: Validation, training: Training, start: FittedModel | None, watch: Watch | None
) -> _Learned:
    """Train a model that has no prior."""
    model, spec = validation.configured.model, validation.configured.spec
    given = start.variables if start else model.starting_weights() or {}
    variables, held_out, log, score = given, given, [], None
    if training.steps != 0:
        trainer = Trainer(
            validation, training, given if start and "params" in given else None, watch
        )
        final, best = trainer.run()
        variables, held_out = _assembled(trainer, final, best)
        log, score = (
            trainer.state.log,
            float(np.mean(trainer.state.stopping.best)) if best else None,
        )
    if not validation.exists():
        return _Learned(variables, None, log, None)
    knots = validation.knots(Runner.of(model, spec, training.devices), held_out)
    return _Learned(variables, knots, log, score)


def _train_and_adapt(
    validation: Validation, training: Training, start: FittedModel | None, watch: Watch | None
) -> _Learned:
    """Train a model's network, and meanwhile adapt its prior."""
    model = validation.configured.model
    parts, variables = (
        composition(model),
        start.variables if start else model.starting_weights() or {},
    )
    first, log, own = parts.split(variables)[0][1] if parts.copies else variables, [], None
    # NumPy's idle BLAS threads spin, which would take the cores from the training beside them.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(1) as helper:
        adaptation = Adaptation(validation, first, training.steps != 0, helper)
        if training.steps != 0:
            trainer = Trainer(
                validation, training, variables if "params" in variables else None, watch
            )
            final, best = trainer.run()
            variables, log = _assembled(trainer, final, best)[0], trainer.state.log
            own = adaptation.windows.knots(trainer.runner, best or final)
            own = own if parts.copies else own[None]
    chosen, knots = adaptation.choose(own)
    each = [chosen[n % len(chosen)] for n in range(len(parts.copies))]
    adapted = jax.tree.map(lambda *x: np.stack(x), *each) if each else chosen[0]
    variables = variables | parts.assemble(adapted, None)
    if not validation.exists():
        return _Learned(variables, None, log, None)
    return _Learned(variables, knots, log, float(validation.score(knots, training.metric)[0]))


def _assembled(trainer: Trainer, final: Variables, best: Variables | None) -> list[Variables]:
    """The whole model's variables: the final ones, and those that never saw the validation span."""
    errors = None
    if best and trainer.parts.weighs_copies:
        errors = trainer.validation.errors_by_id(trainer.runner, best, trainer.training.metric)
    return [trainer.parts.assemble(each, errors) for each in (final, best or final)]


def _most_windows(configured: ConfiguredModel) -> int:
    """How many validation windows to score: fewer where each takes paths, or the prior's views."""
    parts = composition(configured.model)
    if parts.has_prior:
        return int(np.clip(_PRIOR_CELLS // configured.spec.horizon, 16, _WINDOWS // 2))
    return _SAMPLED_WINDOWS if parts.stages()[-1].model.draws else _WINDOWS


def _configure(config: FitConfig, history: History, held: Sizes | None) -> ConfiguredModel:
    history = history if held is None else history.before(held)
    return ConfiguredModel.of(
        history, config.model, config.horizon, config.preparation, config.season, hosts.pool
    )


def _encode(
    config: FitConfig, configured: ConfiguredModel, history: History
) -> tuple[Panel, list[str]]:
    """The panel to train on, and a note on the series that are shorter than the context."""
    context, preparation = configured.training_spec.context, configured.model.preparation()
    short = (history.lengths > 0) & (history.lengths < context)
    drop = filled(config.preparation, preparation).short == "drop"
    with hosts.together():
        panel = configured.encode(history)
        panel = panel._replace(lengths=np.where(short & drop, 0, panel.lengths))
        if not panel.lengths.any():
            raise InputError(
                f"No series has the {context} steps of the context, or any value. "
                "Shorten the context, or pass short='pad'."
            )
    if not short.any():
        return panel, []
    note = (
        f"{'Left out of training' if drop else 'Padded'} {short.sum():,} series shorter than the "
        f"context of {context}: {listing(np.array(history.names)[short], 5)}."
    )
    logger.log(logging.WARNING if drop else logging.INFO, note)
    return panel, [note]
