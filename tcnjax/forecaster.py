"""The stateful shell: frames in, forecasts out."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from tcnjax import storage
from tcnjax.data.columns import Covariates
from tcnjax.data.files import Source
from tcnjax.data.history import History
from tcnjax.dataset import Dataset, with_validation
from tcnjax.errors import InputError, check_levels, check_whole
from tcnjax.evaluation.backtest import Backtest, run_backtest
from tcnjax.fitted import check_forecast_size
from tcnjax.fitting import fit_history
from tcnjax.forecast import USUAL_QUANTILES, Forecast
from tcnjax.levels import DECILES
from tcnjax.models import Model
from tcnjax.models.naming import make_model
from tcnjax.options import Names, Preparation, Reading, Training, filled
from tcnjax.recipe import Recipe
from tcnjax.storage import Saved

logger = logging.getLogger("tcnjax")


class Forecaster:
    """Fits one model to many series, and forecasts them.

    Args:
        model: A model, or its name in lower case; ForkTCN if left out.
        horizon: Steps to forecast.
        context: Steps of history that the model sees.
        season: Steps in a season, if not the calendar's; 1 for none.
        future: Columns whose values are known ahead, such as promotions.
        past: Columns that are known only up to the present.
        static: Columns that have one value for each series.
        categorical: Those of the above whose numbers are labels.
        available: A column that is 0 in the rows that losses and metrics must skip.
        training: How to train.
        preparation: Filling, holidays, events and transforms.
        calibrate: Correct the quantiles by their coverage on the validation span.
        allow_negative: Let a series that was never negative be forecast below zero.
        **reading: The options of ``read_table``, such as ``freq``, ``id_col``, ``time_col`` and
            ``target_col``.
    """

    def __init__(
        self,
        model: Model | str | None = None,
        *,
        horizon: int,
        context: int | None = None,
        season: int | None = None,
        future: Names = None,
        past: Names = None,
        static: Names = None,
        categorical: Names = None,
        available: str | None = None,
        training: Training | None = None,
        preparation: Preparation | None = None,
        calibrate: bool = False,
        allow_negative: bool = False,
        **reading: Any,
    ) -> None:
        self._recipe = Recipe(
            make_model(model, **({} if context is None else {"context": context})),
            horizon,
            season,
            Covariates(future, past, static, categorical, available),  # type: ignore[arg-type]
            Reading.of(reading),
            training or Training(),
            preparation or Preparation(),
            calibrate,
            allow_negative,
        )
        self._state: Saved | None = None

    @classmethod
    def _of(cls, saved: Saved) -> Self:
        forecaster = cls.__new__(cls)
        forecaster._recipe, forecaster._state = saved.recipe, saved
        return forecaster

    def __repr__(self) -> str:
        state = "fitted" if self._state else "not fitted"
        return f"Forecaster({type(self.model).__name__}, horizon={self.horizon}, {state})"

    @property
    def _saved(self) -> Saved:
        if self._state is None:
            raise InputError("This Forecaster is not fitted yet. Call fit, or Forecaster.load.")
        return self._state

    @property
    def horizon(self) -> int:
        """Steps to forecast."""
        return self._recipe.horizon

    @property
    def model(self) -> Model:
        """The model; once fitted, with every setting that was chosen from the data."""
        return self._state.fitted.problem.model if self._state else self._recipe.model

    @property
    def variables(self) -> dict[str, Any]:
        """The Flax variables, as NumPy arrays."""
        return self._saved.fitted.variables

    @property
    def notes(self) -> list[str]:
        """What the fit guessed, ignored, masked, padded, dropped or skipped."""
        data = self._saved.data
        return [*data.notes, *data.remarks, *self._saved.fitted.notes]

    @property
    def training_log(self) -> pd.DataFrame:
        """A row for each check: stage, step, loss, validation, skipped (steps) and seconds."""
        return pd.DataFrame(self._saved.fitted.log).astype({"loss": float, "validation": float})

    def fit(self, data: Source, *, validation: Source = None) -> Self:
        """Train from scratch. ``validation`` holds later rows to stop on, in place of the last
        span of ``data``; forecasts then start after them."""
        table, held = self._read_with(data, validation)
        self._state = Saved(self._recipe, fit_history(self._recipe, table.history, held), table)
        return self

    def finetune(self, data: Source, *, training: Training | None = None) -> Self:
        """A new Forecaster that goes on from these weights on ``data``, by default for 200 steps
        at a rate of 0.001. Vocabularies stay as they are, so new ids count as unknown."""
        gentle = filled(training or Training(), Training(steps=200, learning_rate=1e-3))
        recipe, table = replace(self._recipe, training=gentle), self._reread(data, {})
        return self._of(
            Saved(recipe, fit_history(recipe, table.history, start=self._saved.fitted), table)
        )

    def predict(
        self, data: Source = None, *, future: Source = None, seed: int | None = None, **reading: Any
    ) -> Forecast:
        """Forecast from the end of each series in ``data``, by default the training data.

        ``future`` holds the future covariates by id and time. They may also be rows of ``data``
        whose target is empty. ``seed`` decides the sample paths; ``reading`` is how to read
        ``data``, where that differs from the training table.
        """
        seed = self._recipe.training.seed if seed is None else seed
        check_whole("seed", seed, 0)
        table = self._reread(data, reading)
        return self._saved.fitted.forecast(
            self._recipe, self._planned(table, future), table.kind, seed
        )

    def what_if(
        self,
        base: Source,
        alternative: Source,
        data: Source = None,
        *,
        quantiles: Sequence[float] = USUAL_QUANTILES,
    ) -> Any:
        """Forecast one history under two plans of future covariates, with the same random numbers.

        The frame has both means (``base``, ``alternative``), their ``difference``, and the change
        in each quantile (``q0.9_difference``).
        """
        if not self._recipe.covariates.future:
            raise InputError("What-if compares plans of future covariates, but the model has none.")
        table, seed = self._reread(data, {}), self._recipe.training.seed
        one, other = (
            self._saved.fitted.forecast(
                self._recipe, self._planned(table, plan), table.kind, seed
            )._frame(quantiles)
            for plan in (base, alternative)
        )
        keys = list(one.columns[: one.columns.get_loc("mean")])  # type: ignore[misc]
        if not one[keys].equals(other[keys]):
            raise InputError("The two plans must hold the same new series, from the same times.")
        change = other.drop(columns=keys) - one.drop(columns=keys)
        change = change.add_suffix("_difference").rename(columns={"mean_difference": "difference"})
        return table.kind.convert(
            one[keys].assign(base=one["mean"], alternative=other["mean"]).join(change)
        )

    def backtest(
        self,
        data: Source,
        *,
        windows: int = 1,
        stride: int | None = None,
        quantiles: Sequence[float] = DECILES,
    ) -> Backtest:
        """Fit a copy on what precedes the first cutoff, then forecast each of the last ``windows``.

        Cutoffs are counted back from each series' own end, ``stride`` steps apart; by default the
        horizon. This Forecaster is not changed.
        """
        levels = check_levels(quantiles)
        return run_backtest(self._recipe, self._read(data), windows, stride, levels)

    def members(self) -> list[Self]:
        """Each member of an Ensemble, or each predictor of a Forchestra, as a fitted Forecaster.
        They share the whole model's copula and calibration."""
        saved = self._saved
        return [
            self._of(
                replace(saved, recipe=replace(saved.recipe, model=one.problem.model), fitted=one)
            )
            for one in saved.fitted.members()
        ]

    def member_weights(self, data: Source = None) -> Any:
        """The weight of each member of a Forchestra or an Ensemble, a row for each series."""
        return self._vectors("member_weights", "member", data)

    def representations(self, data: Source = None) -> Any:
        """What Forchestra's conductor makes of each series, a row for each."""
        return self._vectors("representations", "dimension", data)

    def plot_training(self) -> Any:
        """The training loss and the validation score, as a Matplotlib figure."""
        from tcnjax.plots import training_curves

        return training_curves(self.training_log)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a folder. It replaces an earlier model there, but nothing else."""
        storage.save(self._saved, Path(path).expanduser())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a folder that ``save`` wrote."""
        return cls._of(storage.load(Path(path).expanduser()))

    def export(self, path: str | PathLike[str]) -> None:
        """Write the forecast function for ``jax.export``, with a description of its inputs."""
        from tcnjax.exporting import export

        export(self._saved, Path(path).expanduser())

    def _fit_and_predict(self, data: Source, plan: Source) -> Forecast:
        """Both at once, so that a plan with holes is refused before any training."""
        table, recipe = self._read(data), self._recipe
        if recipe.covariates.future or plan is not None:
            table.planned(plan, recipe.reading, self.horizon, ())
        self._state = Saved(recipe, fit_history(recipe, table.history), table)
        return self.predict(future=plan)

    def _read(self, data: Source) -> Dataset:
        table = Dataset.read(data, self._recipe.reading, self._recipe.covariates)
        check_forecast_size(len(table.history), self.horizon)
        for remark in table.remarks:
            logger.warning(remark)
        return table

    def _read_with(self, data: Source, validation: Source) -> tuple[Dataset, np.ndarray | None]:
        """Both tables as one, and how many steps of each series are the validation's."""
        table, recipe = self._read(data), self._recipe
        if validation is None:
            return table, None
        later = Dataset.read(
            validation, recipe.reading, recipe.covariates, table.history.grid, table.keys
        )
        history, held = with_validation(table.history, later.history)
        return replace(table, history=history), held

    def _reread(self, data: Source, changes: dict[str, Any]) -> Dataset:
        """Another table, read as the training table was; with none, the training table."""
        known, reading = self._saved.data, self._recipe.reading
        if data is None:
            return known
        dayfirst = known.dayfirst if reading.dayfirst is None else reading.dayfirst
        reading = Reading.of({**vars(reading), "dayfirst": dayfirst, **changes})
        return Dataset.read(data, reading, self._recipe.covariates, known.history.grid, known.keys)

    def _planned(self, table: Dataset, plan: Source) -> History:
        known = set(self._saved.fitted.problem.schema.ids)
        return table.planned(plan, self._recipe.reading, self.horizon, known)

    def _vectors(self, method: str, prefix: str, data: Source) -> Any:
        table = self._reread(data, {})
        history = table.history.select(
            np.arange(len(table.history)), table.history.lengths + self.horizon
        )
        vectors = pd.DataFrame(self._saved.fitted.describe(self._recipe, history, method))
        labels = history.labels[["unique_id", *history.id_parts]]
        return table.kind.convert(labels.join(vectors.add_prefix(f"{prefix}_")))
