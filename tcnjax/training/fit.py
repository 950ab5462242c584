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
from tcnjax.models.naming import as_in_format_1, make_model
from tcnjax.prediction.fitted import FittedModel
from tcnjax.prediction.residuals import Residuals
from tcnjax.runtime import hosts
from tcnjax.runtime.runner import Runner
from tcnjax.training.adaptation import Adaptation
from tcnjax.training.checkpoint import checkpoint_format
from tcnjax.training.hierarchy import learn_reconciliation
from tcnjax.training.settings import at_precision, settle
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
    fitted, held_out, span = _fit_series(config, history, held, start, watch)
    if config.covariates.hierarchy is None:
        return fitted
    fitted = replace(fitted, **_fit_sums(fitted))
    return replace(
        fitted, reconciliation=learn_reconciliation(replace(fitted, variables=held_out), span)
    )


def _fit_sums(fitted: FittedModel) -> dict[str, Any]:
    """The default model's prior, adapted to the sums, and the covariates that they were given.

    A trained network beside it made their forecasts no better, and this serves any model.
    """
    config, tree = fitted.config, fitted.tree(fitted.history)
    drivers = tree.aligned.drivers(fitted.configured.preprocessor.vocabularies)
    if not len(tree.sums) or not (history := tree.history_of_sums(drivers)).scored.any():
        return {}
    config = replace(
        config,
        model=make_model(None),
        covariates=history.covariates,
        training=Training(steps=0 if config.training.steps == 0 else None),
        preparation=replace(config.preparation, fill=None, short=None, log=None, zscore=None),
        calibrate=False,
    )
    sums = _fit_series(config, history, network=False)[0]
    # A few sums give few validation windows. The prior hardly fits the others, so they count too.
    configured, panel = sums.configured, sums.configured.encode(history)
    windows = Validation.of(configured, panel, panel.lengths // 3, _most_windows(configured))
    runner = Runner.of(configured.model, configured.spec)
    knots = runner.forecast(sums.variables, panel, windows.series, windows.origins, windows.seeds)
    residuals = Residuals.fit(windows.marginals(knots), windows.y)
    sums = replace(sums, history=history.select(np.arange(0)), residuals=residuals)
    return {"sums": sums, "drivers": drivers}


def _fit_series(
    config: FitConfig,
    history: History,
    held: Sizes | None = None,
    start: FittedModel | None = None,
    watch: Watch | None = None,
    network: bool = True,
) -> tuple[FittedModel, Variables, int]:
    """Also returns the variables that never saw the validation span, and its steps."""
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
    configured = at_precision(configured, training)
    training = settle(training, configured)
    if held is None:
        longest = past.lengths // (2 if config.training.validation else 3)
        held = np.minimum(training.validation or 0, longest)
    panel, notes = _encode(config, configured, past, network)
    validation = Validation.of(
        configured, panel, np.maximum(panel.lengths - held, 0), _most_windows(configured)
    )
    if composition(configured.model).has_prior:
        learned = _train_and_adapt(validation, training, start, watch, network)
    else:
        learned = _train(validation, training, start, watch)
    variables, held_out, knots, log, score = learned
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
    fitted = FittedModel(config, configured, history, variables, residuals, log, score, notes)
    return fitted, held_out, 0 if knots is None else int(np.max(held))


class _Learned(NamedTuple):
    variables: Variables
    held_out: Variables  # that never saw the validation windows
    knots: Knots | None  # their forecast of those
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
        return _Learned(variables, held_out, None, log, None)
    knots = validation.knots(Runner.of(model, spec, training.devices), held_out)
    return _Learned(variables, held_out, knots, log, score)


def _train_and_adapt(
    validation: Validation,
    training: Training,
    start: FittedModel | None,
    watch: Watch | None,
    network: bool,
) -> _Learned:
    """Train a model's ``network`` if that is wanted, and meanwhile adapt its prior."""
    model = validation.configured.model
    parts, variables = (
        composition(model),
        start.variables if start else model.starting_weights() or {},
    )
    first, log, own = parts.split(variables)[0][1] if parts.copies else variables, [], None
    held_out = variables
    # NumPy's idle BLAS threads spin, which would take the cores from the training beside them.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(1) as helper:
        adaptation = Adaptation(validation, first, training.steps != 0, helper)
        if network and training.steps != 0:
            weights = variables if "params" in variables else None
            trainer = Trainer(validation, training, weights, watch, adaptation.begin)
            final, best = trainer.run()
            (variables, held_out), log = _assembled(trainer, final, best), trainer.state.log
            own = adaptation.windows.knots(trainer.runner, best or final)
            own = own if parts.copies else own[None]
        adaptation.begin()
    chosen, knots = adaptation.choose(own)
    each = [chosen[n % len(chosen)] for n in range(len(parts.copies))]
    adapted = jax.tree.map(lambda *x: np.stack(x), *each) if each else chosen[0]
    variables, held_out = (one | parts.assemble(adapted, None) for one in (variables, held_out))
    if not validation.exists():
        return _Learned(variables, held_out, None, log, None)
    score = float(validation.score(knots, training.metric)[0])
    return _Learned(variables, held_out, knots, log, score)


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
    config: FitConfig, configured: ConfiguredModel, history: History, noted: bool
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
    if not (noted and short.any()):
        return panel, []
    note = (
        f"{'Left out of training' if drop else 'Padded'} {short.sum():,} series shorter than the "
        f"context of {context}: {listing(np.array(history.names)[short], 5)}."
    )
    logger.log(logging.WARNING if drop else logging.INFO, note)
    return panel, [note]
