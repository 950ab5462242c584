"""From a history to a fitted model: configure, hold out, fit, and study the errors."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from flax.traverse_util import flatten_dict

from tcnjax.config import FitConfig, Training, filled
from tcnjax.core.setup import ConfiguredModel
from tcnjax.data.history import History
from tcnjax.data.ragged import Sizes
from tcnjax.errors import InputError, listing
from tcnjax.methods.base import Fit, Method
from tcnjax.methods.default import method_for, prior_alone
from tcnjax.models.base import Variables
from tcnjax.models.naming import as_in_format_1, make_model, make_network
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.pipeline.guards import Guards
from tcnjax.pipeline.hierarchy import learn_reconciliation
from tcnjax.prediction.residuals import Residuals
from tcnjax.runtime import hosts
from tcnjax.runtime.variables import checked_variables
from tcnjax.training.checkpoint import checkpoint_format
from tcnjax.training.holdout import Holdout
from tcnjax.training.settings import as_compiled
from tcnjax.training.trainer import Callback, Job

logger = logging.getLogger("tcnjax")
_KEPT = "Kept the model as it was: fine-tuning did not clearly beat it on the validation span."
_GENTLE = Training(steps=200, learning_rate=1e-3)
_EARLIER_HORIZONS = 4
_OF_THE_SERIES = ("fill", "short", "log", "zscore", "bounds")  # settings that the sums do not get
_GIVEN = (
    "The weights were given. The paths and any calibration follow their errors on the latest span, "
    "which are too small if they were trained on it."
)
_NO_SPAN = "There was no validation span, so no errors could be fitted for paths and calibration."


def fit_model(
    config: FitConfig,
    history: History,
    held: Sizes | None = None,
    start: FittedModel | None = None,
    callbacks: Sequence[Callback] = (),
) -> FittedModel:
    """Train on ``history``, or go on from the model ``start``.

    ``held`` is how many of each series' last steps the user gave as validation data. Without it,
    the latest span is held out.
    """
    past = _without_plan(history)
    # A fit that began in an earlier format goes on as it began, and so does a model from then.
    earlier = checkpoint_format(config.training.checkpoint_dir) in (1, 2)
    earlier |= start is not None and start.guards == Guards()
    guards, believed = (Guards(), Guards().believed(past)) if earlier else Guards.fit(config, past)
    past = guards.while_open(believed.history)
    configured = _configure(config, past, held, start, by_holiday=not earlier)
    method = method_for(configured, config.training.devices)
    training = config.training if held is None else filled(config.training, Training(final_pass=0))
    lengths, notes = _training_lengths(config, method, past)
    for note in believed.anomalies.notes(past):
        logger.warning(note)
        notes.append(note)
    holdout = _hold_out(method, training, past, lengths, held)
    job = Job(holdout, method.settle(training), callbacks)
    fitted, held_out = _fit(config, method, job, start, notes)
    if start and not _beats(fitted, held_out, start, job):
        logger.info(_KEPT)
        kept = replace(start, config=config, history=history, update_notes=[])
        return replace(kept, log=fitted.log, notes=[*fitted.notes, _KEPT])
    fitted = replace(fitted, history=history, guards=guards)
    if config.covariates.hierarchy is None:
        return fitted
    span = int(np.max(lengths - holdout.ends)) * holdout.exists
    return _with_hierarchy(fitted, held_out, span)


def with_variables(config: FitConfig, history: History, variables: Variables) -> FittedModel:
    """A model with weights that were trained on what ``core.prepare`` makes of ``history``."""
    model = make_network(config.model, "Weights of your own")
    if config.covariates.hierarchy is not None:
        raise InputError("A hierarchy needs a fit. Leave it out, or use fit.")
    settings = (config.horizon, config.preparation, config.season, hosts.pool)
    configured = as_compiled(ConfiguredModel.of(history, model, *settings), config.training)
    guards, believed = Guards.fit(config, _without_plan(history))
    past, method = (
        guards.while_open(believed.history),
        method_for(configured, config.training.devices),
    )
    holdout = _hold_out(method, config.training, past, past.lengths, None)
    given = checked_variables(configured, holdout.panel(configured), variables)
    job = Job(holdout, method.settle(filled(Training(steps=0), config.training)))
    fit = Fit(given, given)
    fitted = _studied(config, method, job, fit, None, [_GIVEN, *believed.anomalies.notes(past)])
    return replace(fitted, history=history, guards=guards)


def tuning_config(start: FittedModel, training: Training | None) -> FitConfig:
    """Fine-tuning is gentle, unless ``start`` has skipped a training that is usual for it."""
    usual = start.configured.model.training(start.configured.summary)
    skipped = usual.steps != 0 and not any("params" in at for at in flatten_dict(start.variables))
    gentle = Training() if skipped else _GENTLE
    given = (training or Training()).with_own_as_given()
    return replace(start.config, training=filled(given, gentle))


def _without_plan(history: History) -> History:
    if (history.extents == history.lengths).all():
        return history
    return history.select(np.arange(len(history)), history.lengths)


def _configure(
    config: FitConfig,
    past: History,
    held: Sizes | None,
    start: FittedModel | None,
    by_holiday: bool,
) -> ConfiguredModel:
    if start:
        return as_compiled(start.configured.refreshed(past, hosts.pool), config.training)
    model, past = config.model, past if held is None else past.before(held)
    if checkpoint_format(config.training.checkpoint_dir) == 1:  # go on as that fit began
        model = as_in_format_1(model)
        past = replace(past, source=replace(past.source, stamps_end=False))
    settings = (config.horizon, config.preparation, config.season, hosts.pool, by_holiday)
    return as_compiled(ConfiguredModel.of(past, model, *settings), config.training)


def _training_lengths(config: FitConfig, method: Method, past: History) -> tuple[Sizes, list[str]]:
    """The steps of each series to train on, and a note on those shorter than the context."""
    short = (past.lengths > 0) & (past.lengths < method.context)
    drop = filled(config.preparation, method.configured.model.preparation()).short == "drop"
    lengths = np.where(short & drop, 0, past.lengths)
    with hosts.together():
        if not lengths.any():
            raise InputError(
                f"No series has the {method.context} steps of the context, or any value. "
                "Shorten the context, or pass short='pad'."
            )
    if not short.any():
        return lengths, []
    note = (
        f"{'Left out of training' if drop else 'Padded'} {short.sum():,} series shorter than the "
        f"context of {method.context}: {listing(np.array(past.names)[short], 5)}."
    )
    logger.log(logging.WARNING if drop else logging.INFO, note)
    return lengths, [note]


def _hold_out(
    method: Method,
    training: Training,
    past: History,
    lengths: Sizes,
    held: Sizes | None,
    least: int = 0,
) -> Holdout:
    """The last ``held`` steps of each series. Default: the span that the method asks for, within
    a third of the series, or half if the user asked; and at least ``least`` steps."""
    if held is None:
        longest = past.lengths // (2 if training.validation else 3)
        held = np.minimum(method.settle(training).validation or 0, longest).clip(least)
    configured, ends = method.configured, np.maximum(lengths - held, 0)
    signed = not configured.preprocessor.never_negative
    return Holdout.of(past, configured.spec.horizon, lengths, ends, method.holdout_windows, signed)


def _fit(
    config: FitConfig, method: Method, job: Job, start: FittedModel | None, notes: list[str]
) -> tuple[FittedModel, Variables]:
    """Also returns the variables that were not trained on the holdout."""
    fit = method.fit(job, start.variables if start else None)
    return _studied(config, method, job, fit, start, notes), fit.held_out


def _studied(
    config: FitConfig,
    method: Method,
    job: Job,
    fit: Fit,
    start: FittedModel | None,
    notes: list[str],
) -> FittedModel:
    """With the score and the errors of the holdout."""
    holdout = job.holdout.at_most(fit.affordable)
    notes, score = [*notes, *fit.notes], fit.score
    if skipped := sum(row["skipped"] for row in fit.log):
        notes.append(f"Skipped {skipped} training steps whose loss or gradient was not finite.")
        logger.warning(notes[-1])
    if holdout.exists:
        knots = method.forecast_of(fit, holdout)
        score = score or float(holdout.score(knots, job.training.metric)[0])
        residuals = holdout.residuals(method.configured, knots)
    else:
        residuals = start.residuals if start else Residuals.none(config.horizon)
        notes.append(_NO_SPAN)
    learned = (fit.final, residuals, list(fit.log), score, notes)
    return FittedModel(config, method.configured, holdout.history, *learned)


def _beats(tuned: FittedModel, held_out: Variables, start: FittedModel, job: Job) -> bool:
    """Whether to take a fine-tuned model: the whole of it must clearly beat ``start``."""
    holdout, training = job.holdout, job.training
    if training.steps == 0 or (training.learning_rate or 1) < np.finfo(np.float32).eps:
        return False  # such a rate moves no weight, so nothing else should move
    if not holdout.exists:
        return True
    # A few windows can flatter a wrecked model, and the final pass comes after the last check. So
    # the final variables must also win on more windows, which they were trained on.
    first = holdout.ends - _EARLIER_HORIZONS * tuned.config.horizon
    recent = holdout.from_steps(np.maximum(first, holdout.ends // 2), tuned.method.holdout_windows)
    for windows, variables in ((holdout, held_out), (recent, tuned.variables)):
        models = ((tuned.method, variables), (start.method, start.variables))
        knots = np.stack([method.quantiles(own, windows) for method, own in models])
        new, old = windows.score(knots, training.metric)
        if not new < windows.clear_gain() * np.nan_to_num(old, nan=np.inf):
            return False
    return True


def _with_hierarchy(fitted: FittedModel, held_out: Variables, span: int) -> FittedModel:
    """Fit the sums, and reconcile with models that were not trained on the last ``span`` steps."""
    tree = fitted.tree(fitted.believed(fitted.history).history)
    earlier = replace(fitted, variables=held_out)
    drivers = tree.aligned.drivers(fitted.configured.preprocessor.vocabularies)
    if len(tree.sums) and (history := tree.history_of_sums(drivers)).scored.any():
        sums, held_out = _fit_sums(fitted.config, history, span)
        fitted = replace(fitted, sums=sums, drivers=drivers)
        earlier = replace(earlier, sums=replace(sums, variables=held_out), drivers=drivers)
    return replace(fitted, reconciliation=learn_reconciliation(earlier, span))


def _fit_sums(config: FitConfig, history: History, span: int) -> tuple[FittedModel, Variables]:
    """Whatever forecasts the series, the sums get the default without its network. A network made
    their forecasts no better."""
    config = replace(
        config,
        model=make_model(None),
        covariates=history.covariates,
        training=Training(steps=0 if config.training.steps == 0 else None),
        preparation=replace(config.preparation, **dict.fromkeys(_OF_THE_SERIES)),
        calibrate=False,
    )
    past = _without_plan(history)
    method = prior_alone(_configure(config, past, None, None, by_holiday=True), None)
    holdout = _hold_out(method, config.training, past, past.lengths, None, span)
    sums, held_out = _fit(config, method, Job(holdout, config.training), None, [])
    # A few sums give few windows. Their copula takes earlier ones too, which were hardly fitted.
    windows = holdout.from_steps(past.lengths // 3, method.holdout_windows)
    residuals = windows.residuals(method.configured, method.quantiles(sums.variables, windows))
    return replace(sums, history=history.select(np.arange(0)), residuals=residuals), held_out
