"""From a history to a fitted model: configure, hold out, fit, and study the errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from flax.traverse_util import flatten_dict

from tcnjax.cleaning.cleaner import Cleaned, Cleaner
from tcnjax.cleaning.rivals import Rivals
from tcnjax.config import FitConfig, Training, filled
from tcnjax.core.setup import ConfiguredModel
from tcnjax.data.history import History
from tcnjax.data.ragged import Sizes
from tcnjax.errors import InputError
from tcnjax.methods.base import Fit, Method
from tcnjax.methods.selection import method_for, prior_alone
from tcnjax.models.base import Model, Variables
from tcnjax.models.naming import make_model
from tcnjax.notes import Note, about, info, tell, warning
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.pipeline.reconciliation import learn_reconciliation
from tcnjax.storage import migrate
from tcnjax.tables.opening import Opened
from tcnjax.tables.whole import WholeTable
from tcnjax.training.holdout import Holdout
from tcnjax.training.settings import as_compiled
from tcnjax.training.trainer import Callback, Job
from tcnjax.uncertainty.residuals import Residuals

_KEPT = info(
    "not_tuned",
    "Kept the model as it was: fine-tuning did not clearly beat it on the validation span.",
)
_GENTLE = Training(steps=200, learning_rate=1e-3)
_EARLIER_HORIZONS = 4
_OF_THE_SERIES = ("fill", "short", "log", "zscore", "bounds")  # settings that the sums do not get
_NO_SPAN = info(
    "no_validation",
    "There was no validation span, so no errors could be fitted for paths and calibration.",
)
_MOST_STEPS_TO_TRAIN = 1.5e7  # in the sample of a table that does not fit in memory
_MOST_STEPS_TO_LOOK = 1e6  # the same, where only the kind of table is learned
_SHARE_OF_ROOM = 0.6  # that such a sample may take


def fit_table(config: FitConfig, table: Opened, callbacks: Sequence[Callback] = ()) -> FittedModel:
    """Fit on all of a table that fits in memory, and otherwise on a sample of its series.

    The model then holds no series. It learns nothing about an id, so that those outside the sample
    are forecast as well as those in it.
    """
    room = _SHARE_OF_ROOM * table.request.budget.room / table.request.bytes_for(1, series=0)
    most = _MOST_STEPS_TO_TRAIN if _trains(config.model, config.training) else _MOST_STEPS_TO_LOOK
    fitted = fit_model(config, sample := table.sample(min(most, room)), callbacks=callbacks)
    if isinstance(table, WholeTable):
        return fitted
    note = info("sample", f"Fitted on a sample of {len(sample):,} of the {table.series:,} series.")
    tell([note])
    return replace(fitted, history=table.empty, notes=[note, *fitted.notes])


def _trains(model: Model, training: Training) -> bool:
    if training.steps is not None:
        return training.steps > 0
    members = model.combined_models
    return any(_trains(m, training) for m in members) if members else model.starting_weights() != {}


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
    rivals = start.cleaner.rivals if start else None  # its covariates stay as they are
    given = (config, without_plan(history), held, start.configured if start else None)
    cleaner, cleaned, configured = migrate.as_begun(*given) or _set_up(*given, rivals)
    past = cleaner.while_open(cleaned.history)
    method = method_for(as_compiled(configured, config.training), config.training.devices)
    training = config.training if held is None else filled(config.training, Training(final_pass=0))
    lengths, notes = _training_lengths(config, method, past)
    notes += cleaned.notes
    holdout = hold_out(method, training, past, lengths, held)
    job = Job(holdout, method.settle(training), callbacks)
    fit = method.fit(job, start.variables if start else None)
    fitted = with_residuals(config, method, job, fit, start)
    fitted = replace(fitted, history=history, cleaner=cleaner, notes=notes + fitted.notes)
    if start and not _beats(fitted, fit.held_out, start, job):
        kept = replace(start, config=config, history=history, update_notes=[])
        fitted = replace(kept, log=fitted.log, notes=[*fitted.notes, _KEPT])
    elif config.covariates.hierarchy is not None:
        span = int(np.max(lengths - holdout.ends)) * holdout.exists
        fitted = _with_hierarchy(fitted, fit.held_out, span)
    tell(fitted.notes)
    return fitted


def tuning_config(start: FittedModel, training: Training | None) -> FitConfig:
    """Fine-tuning is gentle, unless ``start`` has skipped a training that is usual for it."""
    usual = start.configured.model.training(start.configured.summary)
    skipped = usual.steps != 0 and not any("params" in at for at in flatten_dict(start.variables))
    gentle = Training() if skipped else _GENTLE
    given = (training or Training()).with_own_as_given()
    return replace(start.config, training=filled(given, gentle))


def without_plan(history: History) -> History:
    if (history.extents == history.lengths).all():
        return history
    return history.with_steps_ahead(0)


def _set_up(
    config: FitConfig,
    past: History,
    held: Sizes | None,
    start: ConfiguredModel | None,
    rivals: Rivals | None,
) -> tuple[Cleaner, Cleaned, ConfiguredModel]:
    """What is learned before any training: the cleaning rules, the encoding and the settings."""
    cleaner, cleaned = Cleaner.fit(config, past, rivals)
    past = cleaner.while_open(cleaned.history)
    if start:
        return cleaner, cleaned, start.refreshed(past)
    seen = past if held is None else past.before(held)
    return cleaner, cleaned, ConfiguredModel.under(config, seen, by_holiday=True)


def _training_lengths(config: FitConfig, method: Method, past: History) -> tuple[Sizes, list[Note]]:
    """The steps of each series to train on, and a note on those shorter than the context."""
    short = (past.lengths > 0) & (past.lengths < method.context)
    drop = filled(config.preparation, method.configured.model.preparation()).short == "drop"
    lengths = np.where(short & drop, 0, past.lengths)
    if not lengths.any():
        raise InputError(
            f"No series has the {method.context} steps of the context, or any value. "
            "Shorten the context, or pass short='pad'."
        )
    text = f"$count series shorter than the context of {method.context}: $ids."
    if drop:
        return lengths, about(past.ids(short), "short_left_out", f"Left out of training {text}")
    return lengths, about(past.ids(short), "padded", f"Padded {text}", "info")


def hold_out(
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


def with_residuals(
    config: FitConfig, method: Method, job: Job, fit: Fit, start: FittedModel | None = None
) -> FittedModel:
    """The fitted model, with the score and the errors of the holdout."""
    holdout = job.holdout.at_most(fit.max_windows)
    notes, score = [*fit.notes], fit.score
    if skipped := sum(row["skipped"] for row in fit.log):
        text = f"Skipped {skipped} training steps whose loss or gradient was not finite."
        notes.append(warning("skipped_steps", text))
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
    # the final variables must also win on more windows. They were trained on those, which
    # flatters them too, so the margin stays as wide.
    first = holdout.ends - _EARLIER_HORIZONS * tuned.config.horizon
    recent = holdout.from_steps(np.maximum(first, holdout.ends // 2), tuned.method.holdout_windows)
    for windows, variables in ((holdout, held_out), (recent, tuned.variables)):
        models = ((tuned.method, variables), (start.method, start.variables))
        knots = np.stack([method.quantiles(own, windows) for method, own in models])
        new, old = windows.score(knots, training.metric)
        if not new < holdout.clear_gain() * np.nan_to_num(old, nan=np.inf):
            return False
    return True


def _with_hierarchy(fitted: FittedModel, held_out: Variables, span: int) -> FittedModel:
    """Fit the sums, and reconcile with models that were not trained on the last ``span`` steps."""
    tree = fitted.tree(fitted.cleaned(fitted.history).history)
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
    past = without_plan(history)
    method = prior_alone(ConfiguredModel.under(config, past, by_holiday=True), None)
    holdout = hold_out(method, config.training, past, past.lengths, None, span)
    fit = method.fit(job := Job(holdout, config.training), None)
    sums = with_residuals(config, method, job, fit)
    # A few sums give few windows. Their copula takes earlier ones too, which were hardly fitted.
    windows = holdout.from_steps(past.lengths // 3, method.holdout_windows)
    residuals = windows.residuals(method.configured, method.quantiles(sums.variables, windows))
    return replace(sums, history=history.select(np.arange(0)), residuals=residuals), fit.held_out
