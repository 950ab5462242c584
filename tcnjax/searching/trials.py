"""Trying settings until time, trials or patience run out."""

import json
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import optuna
import pandas as pd
import sqlalchemy.exc
from optuna.trial import TrialState

from tcnjax.config import FitConfig
from tcnjax.core.setup import ConfiguredModel, check_covariates
from tcnjax.data.history import History
from tcnjax.data.ragged import Sizes
from tcnjax.errors import InputError, TrainingError, check_positive, check_whole
from tcnjax.forecaster import Forecaster
from tcnjax.io.files import Source
from tcnjax.models.base import Model
from tcnjax.models.naming import distinct_names, make_model, to_json
from tcnjax.notes import logger
from tcnjax.pipeline.fit import fit_model
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.pipeline.tables import read_with
from tcnjax.runtime.trees import checksum
from tcnjax.searching.space import Family, Space, check_space
from tcnjax.searching.study import Study
from tcnjax.storage import migrate
from tcnjax.storage.plain import unstructured
from tcnjax.training.settings import check_steps
from tcnjax.training.trainer import Callback

_USUAL_SECONDS = 600
_TRIALS_IN_THE_TIME = 16
_SHORTEST_TRIAL = 20
_IDENTITY = ("horizon", "season", "covariates", "training", "preparation")


@dataclass(frozen=True)
class SearchResult:
    """What ``search`` returns.

    Attributes:
        leaderboard: A frame with a row for each trial, the best first.
        best: The best trial's fitted Forecaster.

    Example:
        >>> tj.search(sales, "mlp", horizon=7, future="promotion", trials=1, training=brief).best
        Forecaster(MLP, horizon=7, fitted)
    """

    leaderboard: pd.DataFrame
    best: Forecaster


def search(
    data: Source,
    model: Model | str | Sequence[Model | str] = "tcnforecaster",
    *,
    horizon: int,
    space: Space | None = None,
    time_limit: float | None = None,
    trials: int | None = None,
    search_patience: int = 20,
    trial_time_limit: float | None = None,
    study: str | PathLike[str] | None = None,
    validation: Source = None,
    **options: Any,
) -> SearchResult:
    """Search the settings of one model, or of several, by their score on one validation span.

    Args:
        data: The training table.
        model: A model or its name, or a list of them to compare. Default: TCNForecaster.
        horizon: Steps to forecast.
        space: For each setting of the model or of ``Training``, a list of choices or a range
            ``(low, high)``. Default: the model's own space, with its landmarks first.
        time_limit: Seconds for this call. Default: 600, unless ``trials`` is given.
        trials: The most trials, counting those of earlier calls on the same study.
        search_patience: Stop after this many trials without a better score. Default: 20.
        trial_time_limit: Seconds for each trial. Default: the limit in ``training``, or else a
            sixteenth of ``time_limit`` and at least 20.
        study: A folder that keeps the search, so that the same call continues it.
        validation: Later rows to score on, as in ``Forecaster.fit``.
        **options: The other arguments of ``Forecaster``.

    Returns:
        A ``SearchResult``.

    Raises:
        InputError: The space is wrong, the study is another search's, or every trial failed.

    Example:
        >>> options = {"horizon": 7, "future": "promotion", "training": brief}
        >>> len(tj.search(sales, "mlp", space={"dropout": [0.1, 0.3]}, **options).leaderboard)
        2
    """
    began = time.perf_counter()
    given = model if isinstance(model, list | tuple) else [model]
    context = {} if options.get("context") is None else {"context": options["context"]}
    models = [make_model(one, **context) for one in given]  # type: ignore[arg-type]
    check_space(space, models)
    check_whole("search_patience", search_patience)
    check_whole("trials", 1 if trials is None else trials)
    seconds = _USUAL_SECONDS if time_limit is None and trials is None else time_limit
    check_positive("time_limit", 1 if seconds is None else seconds)
    first = Forecaster(models[0], horizon=horizon, **options)
    config = first._config
    if trial_time_limit is not None:
        check_positive("trial_time_limit", trial_time_limit)
        config = replace(config, training=replace(config.training, time_limit=trial_time_limit))
    for one in models:
        check_covariates(one, config.covariates)
    if config.training.validation == 0 or config.training.checkpoint_dir or jax.process_count() > 1:
        raise InputError(
            "A search runs in one process, needs a validation span, and keeps its progress in "
            "study, not in checkpoint_dir."
        )
    folder = None if study is None else Path(study).expanduser()
    with _quiet_optuna():
        if folder and folder.exists():
            stored = Study(folder, 0).optuna.user_attrs
            config = replace(config, reading=migrate.reading_as_begun(config, stored))
        history, held = read_with(config, data, validation)
        runner = _Search(config, history, held, began + (seconds or math.inf), seconds)
        runner.prepare(models, space, folder)
        runner.run(trials or math.inf, search_patience)
        best = Forecaster._of(runner.study.best_model())
        return SearchResult(runner.study.leaderboard(), best)


@dataclass
class _Search:
    config: FitConfig
    history: History
    held: Sizes | None
    deadline: float
    seconds: float | None

    def prepare(self, models: list[Model], space: Space | None, folder: Path | None) -> None:
        """Fix one metric for all trials, and open the study."""
        config, history = self.config, self.history
        if config.training.own:
            raise InputError(
                "A search stores its settings, so it takes an optimiser and a schedule by name."
            )
        configured = ConfiguredModel.under(config, history)
        own = models[0].training(configured.summary).metric if len(models) == 1 else None
        metric = config.training.metric or own or "wql"
        training = replace(config.training, metric=metric, progress=False)
        self.config = replace(config, training=training)
        self.study = Study(folder, config.training.seed)
        theirs, models = migrate.search(self.study.optuna.user_attrs, models)
        named = zip(distinct_names(models), models, strict=True)
        self.families = {name: Family.of(name, m, space, configured.summary) for name, m in named}
        settings = unstructured(self.config.portable())
        settings["training"].pop("time_limit")
        data = checksum([history.y, history.lengths, self.held, configured.encode(history).future])
        spaces = [family.to_json() for family in self.families.values()]
        identity = {name: settings[name] for name in _IDENTITY}
        self.study.claim(theirs, {"data": data, "models and space": spaces, **identity})

    def run(self, trials: float, patience: int) -> None:
        """The landmarks of each family in turn, then random trials."""
        study, families = self.study, self.families.values()
        marks = [[(f, mark) for mark in f.landmarks or ({},)] for f in families]
        waiting = [pair for row in zip_longest(*marks) for pair in row if pair]
        del waiting[: len(study.finished)]
        most, overhead = min(trials, sum(family.size for family in families)), 0.0
        while (done := len(study.finished)) < most:
            best = study.best
            since = sum(t.number > best.number for t in study.finished) if best else done
            left = self.deadline - time.perf_counter()
            no_time = (left <= overhead / 2 and best) or (left <= 0 and done)
            if no_time or (since >= patience and not waiting):
                break
            if waiting:
                family, mark = waiting.pop(0)
                study.optuna.enqueue_trial(family.fixed(mark))
            overhead = self._try(study.optuna.ask(), left - overhead / 4) or overhead

    def _try(self, trial: optuna.Trial, left: float) -> float | None:
        """Run one trial. Returns the seconds that it took to reach its first check."""
        began, study, firsts = time.perf_counter(), self.study, []
        family = self.families[trial.suggest_categorical("model", list(self.families))]
        settings = family.suggest(trial)
        if any(other.params == trial.params for other in study.finished):
            study.optuna.tell(trial, state=TrialState.FAIL)
            return None
        trial.set_user_attr("settings", {key: _shown(value) for key, value in settings.items()})
        reported, scores = [0], []

        def watch(told: dict[str, Any]) -> None:
            if "score" not in told or told["stage"] != "model":
                return
            firsts.append(time.perf_counter() - began)
            scores.append(told["score"])
            if (tenth := int(told["progress"] * 10 + 1e-9) * 10) > reported[-1]:
                reported.append(tenth)
                trial.report(min(filter(math.isfinite, scores), default=math.inf), tenth)
                if trial.should_prune():
                    raise optuna.TrialPruned

        outcome: FittedModel | TrialState
        try:
            outcome = self._fit(family.config(self.config, settings), left, watch)
        except optuna.TrialPruned:
            outcome = TrialState.PRUNED
        except (InputError, TrainingError, MemoryError, jax.errors.JaxRuntimeError) as error:
            outcome = TrialState.FAIL
            trial.set_user_attr("error", str(error).partition("\n")[0])
        trial.set_user_attr("seconds", round(time.perf_counter() - began, 1))
        if isinstance(outcome, FittedModel):
            study.complete(trial, outcome.score or 0.0, outcome)
            result = f"score {outcome.score:.5g}"
        else:
            study.optuna.tell(trial, state=outcome)
            result = trial.user_attrs.get("error", "pruned")
        shown = ", ".join(
            f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}"
            for k, v in trial.user_attrs["settings"].items()
        )
        logger.info("Trial %d, %s(%s): %s", trial.number, family.name, shown, result)
        return firsts[0] if firsts else None

    def _fit(self, config: FitConfig, left: float, watch: Callback) -> FittedModel:
        share = max((self.seconds or math.inf) / _TRIALS_IN_THE_TIME, _SHORTEST_TRIAL)
        limit = min(config.training.time_limit or share, max(left, 0.1))
        if math.isfinite(limit):
            config = replace(config, training=replace(config.training, time_limit=limit))
        check_steps(config.model, config.training)
        fitted = fit_model(config, self.history, self.held, callbacks=[watch])
        if fitted.score is None:
            raise InputError("The series are too short to hold out a validation span.")
        return fitted


def _shown(value: Any) -> Any:
    plain = to_json(value)
    return plain if not isinstance(plain, dict | list) else json.dumps(plain)


@contextmanager
def _quiet_optuna() -> Iterator[None]:
    before = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    except (optuna.exceptions.StorageInternalError, sqlalchemy.exc.OperationalError) as error:
        cause = getattr(error.__cause__, "orig", None) or getattr(error, "orig", error)
        raise OSError(f"Cannot write the study: {cause}.") from None
    finally:
        optuna.logging.set_verbosity(before)
