"""The ``Forecaster``: tables in, forecasts out."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self, TypeGuard

import numpy as np
import pandas as pd

from tcnjax.config import (
    CovariateRoles,
    FitConfig,
    Names,
    Preparation,
    Reading,
    Training,
)
from tcnjax.config.reading import Levels
from tcnjax.core.setup import check_covariates
from tcnjax.data.calendar.events import with_events_read
from tcnjax.data.later import paired
from tcnjax.errors import InputError, check_levels, check_whole
from tcnjax.evaluation.backtest import Backtest
from tcnjax.evaluation.exceptions import as_table, week_of
from tcnjax.evaluation.rolling import rolling_forecasts, run_backtest
from tcnjax.forecast.changing import adjusted
from tcnjax.forecast.frames import step_keys
from tcnjax.forecast.overrides import Overrides
from tcnjax.forecast.prices import opened
from tcnjax.forecast.result import USUAL_QUANTILES, Forecast
from tcnjax.inventory.simulation import Simulation, simulate
from tcnjax.inventory.stock import Stock, inherited
from tcnjax.io.files import Source
from tcnjax.io.places import place_of
from tcnjax.models.base import Model
from tcnjax.models.naming import make_model
from tcnjax.notes import Note, merged, tell, warning
from tcnjax.pipeline import tables
from tcnjax.pipeline.explanation import explain
from tcnjax.pipeline.fit import fit_model, fit_table, tuning_config
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.pipeline.forecast import Forecasting
from tcnjax.pipeline.function import ForecastFunction
from tcnjax.pipeline.own_loop import with_variables
from tcnjax.pipeline.record import OVERRIDE_COLUMNS, RECORD_COLUMNS
from tcnjax.pipeline.save import load_model, save_model
from tcnjax.pipeline.spark import SparkForecast
from tcnjax.pipeline.update import succeeding, update
from tcnjax.pipeline.what_if import compared
from tcnjax.runtime import hosts
from tcnjax.tables.opening import Opened, open_table, read_whole
from tcnjax.tables.parted import PartedTable
from tcnjax.tables.spark import InSpark
from tcnjax.tables.whole import WholeTable
from tcnjax.training.logs import as_frame, last_members, member_table, of_member
from tcnjax.training.settings import check_steps
from tcnjax.training.trainer import Callback
from tcnjax.uncertainty.levels import DECILES

_NO_PLAN = warning(
    "no_plan",
    "No plan was given, so each future covariate keeps its last value. Pass future (--plan).",
)


class Forecaster:
    """Fits one model to many series, and forecasts them.

    Args:
        model: A model, or its class name in lower case, such as ``"best"``; or ``"ets"``,
            ``"theta"``, ``"croston"``, ``"arima"`` or ``"seasonalnaive"``. Default: ``ForkTCN()``.
        horizon: Steps to forecast.
        context: Steps of history that the model sees. Default: chosen from the data.
        season: Steps in a season, or 1 for none. Default: the calendar's.
        future: Columns whose values are known ahead, such as promotions. Default: none.
        past: Columns that are known only up to the present. Default: none.
        static: Columns that have one value for each series. Default: none.
        categorical: Those of the above whose numbers are labels. Text always is.
        available: A column that is 0 in the rows that losses and metrics must skip.
        hierarchy: Levels to sum the series by, each a list of columns, as in
            ``[["state"], ["state", "store"]]``. The total is always one. Default: none.
        rivals: Series that agree in this column, or in these, take demand from each other through
            their ``future`` covariates, as far as the table shows. Default: none.
        training: How to train. Default: the model's own settings.
        preparation: Filling, holidays, events and transforms. Default: the model's own.
        calibrate: Correct the quantiles by their coverage on the validation span. Default: no.
        allow_negative: Forecast sales below 0, and keep returns as they are. Default: no.
        **reading: The options of ``read_table``, such as ``freq`` and ``target_col``.

    Raises:
        InputError: An option is wrong, or the model cannot use a kind of covariate.

    Example:
        >>> tj.Forecaster(horizon=7, future=["promotion"])
        Forecaster(ForkTCN, horizon=7, not fitted)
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
        hierarchy: Levels = None,
        rivals: Names = None,
        training: Training | None = None,
        preparation: Preparation | None = None,
        calibrate: bool = False,
        allow_negative: bool = False,
        **reading: Any,
    ) -> None:
        model = make_model(model, **({} if context is None else {"context": context}))
        roles = CovariateRoles(future, past, static, categorical, available, hierarchy, rivals)  # type: ignore[arg-type]
        settings = (Reading.of(reading), training or Training(), preparation or Preparation())
        config = FitConfig(model, horizon, season, roles, *settings, calibrate, allow_negative)
        check_covariates(config.model, config.covariates)
        if roles.rivals and not roles.future:
            raise InputError("Rivals act through prices and promotions. Name those in future.")
        check_steps(config.model, config.training)
        weighs = config.model.weighs_members
        if config.training.validation == 0 and (calibrate or weighs):
            raise InputError(
                "Calibration and weighted ensembles need a validation span, not validation=0."
            )
        self._config = replace(
            config, preparation=with_events_read(config.preparation, config.reading)
        )
        self._state: FittedModel | None = None
        self._versions: dict[str, str] = {}  # of the folders that it was loaded from or saved to

    _parted: PartedTable | None = None  # the table of the fit, if the model does not hold it
    _is_own_fit = False  # if so, it may replace any saved model

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_parted": None}

    @classmethod
    def _of(cls, fitted: FittedModel, versions: dict[str, str] | None = None) -> Self:
        forecaster = cls.__new__(cls)
        forecaster._config, forecaster._state = fitted.config, fitted
        forecaster._versions = dict(versions or {})
        return forecaster

    def __repr__(self) -> str:
        state = "fitted" if self._state else "not fitted"
        return f"Forecaster({type(self.model).__name__}, horizon={self.horizon}, {state})"

    @property
    def _fitted(self) -> FittedModel:
        if self._state is None:
            raise InputError("This Forecaster is not fitted yet. Call fit, or Forecaster.load.")
        return self._state

    @property
    def horizon(self) -> int:
        """The number of steps to forecast.

        Example:
            >>> model.horizon
            7
        """
        return self._config.horizon

    @property
    def model(self) -> Any:
        """The model. After a fit, it shows every setting that was chosen from the data.

        Example:
            >>> model.model.context
            28
        """
        return self._state.configured.model if self._state else self._config.model

    @property
    def variables(self) -> dict[str, Any]:
        """The fitted Flax variables, as nested dictionaries of NumPy arrays.

        Example:
            >>> model.variables["params"]["Dense_0"]["bias"].shape
            (128,)
        """
        return self._fitted.variables

    @property
    def notes(self) -> list[Note]:
        """What the fit guessed, ignored, masked or dropped, and what the latest update found.

        Each is a ``Note``: a sentence with a ``kind``, a ``severity`` and the ``ids`` it concerns.

        Example:
            >>> model.notes
            ['The time step is 1 day (override: freq)']
        """
        fitted = self._fitted
        return [*fitted.history.source.notes, *fitted.notes, *fitted.update_notes]

    @property
    def track_record(self) -> pd.DataFrame:
        """A frame with a row for each ``update``: how the forecast before it did.

        ``drift`` says whether the errors call for a new fit. ``adjusted_wql`` is the WQL with the
        update's ``overrides``.

        Example:
            >>> print(*model.update(table).track_record)
            dates values wql naive_wql bias coverage80 drift adjusted_wql
        """
        return pd.DataFrame(self._fitted.record, columns=RECORD_COLUMNS)

    @property
    def override_record(self) -> pd.DataFrame:
        """A frame with a row for each override that an ``update`` has scored.

        ``helped`` says whether it lowered the quantile ``loss`` of the steps that it covers.

        Example:
            >>> closed = pd.DataFrame({"unique_id": ["item_0"], "factor": 0, "reason": "strike"})
            >>> model.update(table, overrides=closed).override_record["helped"].tolist()
            [False]
        """
        rows = [row for line in self._fitted.record for row in line.get("overrides", ())]
        return pd.DataFrame(rows, columns=OVERRIDE_COLUMNS)

    @property
    def training_log(self) -> pd.DataFrame:
        """A frame with a row for each validation check.

        Example:
            >>> list(model.training_log)
            ['stage', 'step', 'loss', 'validation', 'skipped', 'seconds']
        """
        return as_frame(self._fitted.log)

    def fit(
        self, data: Source, *, validation: Source = None, callbacks: Sequence[Callback] = ()
    ) -> Self:
        """Train the model on a table, in place of any earlier fit.

        Args:
            data: A path, or a pandas, polars, Arrow or Spark frame; see ``read_table``. Of a table
                that is in Spark or too large for ``memory``, a sample of the series is taken.
            validation: Later rows for early stopping. Forecasts then start after them.
                Default: the latest span of ``data``.
            callbacks: Functions that get a dictionary for each step: its ``stage``, ``step``,
                ``progress``, ``loss`` and ``gradient_norm``, and at a check the ``score``.
                Default: none.

        Returns:
            This Forecaster.

        Raises:
            InputError: The table cannot be read or used.
            TrainingError: Training diverged.

        Example:
            >>> tj.Forecaster("mlp", horizon=7, future=["promotion"], training=brief).fit(sales)
            Forecaster(MLP, horizon=7, fitted)
        """
        config, callbacks = self._config, _checked(callbacks)
        if validation is None:
            return self._fit_on(open_table(data, tables.first_request(config)), callbacks)
        fitted = fit_model(config, *tables.read_with(config, data, validation), callbacks=callbacks)
        self._state, self._parted, self._is_own_fit = fitted, None, True
        return self

    def with_variables(self, data: Source, variables: Any) -> Self:
        """Make a fitted Forecaster from weights that a loop of your own has trained.

        This one must have the model and the options that ``core.prepare`` got.

        Args:
            data: The table that ``core.prepare`` got.
            variables: The Flax variables, such as ``TrainState.variables``.

        Returns:
            A new Forecaster. This one is not changed.

        Raises:
            InputError: The variables are not those of this model on this table.

        Example:
            >>> tj.Forecaster(network, horizon=7).with_variables(sales, variables)
            Forecaster(MLP, horizon=7, fitted)
        """
        return self._of(with_variables(self._config, tables.read(self._config, data), variables))

    def history(self) -> Any:
        """Give the stored table, with its updates.

        Returns:
            A long frame: ``unique_id``, ``ds``, ``y`` and the columns that have a role. A step
            that has no row is missing.

        Raises:
            InputError: This Forecaster is not fitted, or does not hold its table.

        Example:
            >>> list(model.history())
            ['unique_id', 'ds', 'y', 'promotion']
        """
        history = self._fitted.table
        return history.source.kind.convert(history.to_frame())

    def update(
        self,
        rows: Source = None,
        *,
        ended: Any = None,
        overlap: Literal["add", "replace"] | None = None,
        like: Source = None,
        overrides: Source = None,
        **reading: Any,
    ) -> Self:
        """Add new rows to the stored history. Nothing is trained.

        ``notes`` and ``track_record`` then say how the last forecast did, and whether to ``refit``.

        Args:
            rows: Later values, corrections of earlier ones, and new series. A value takes the
                place of one with the same id and time, and an empty cell does not. Known series
                need no static columns.
            ended: The ids of series to remove. Default: none.
            overlap: For a log: whether rows at stored times are further sales, or replace the
                stored rows. Default: they must repeat those, and count once.
            like: A table of new items: ``unique_id``, the item that each is ``like``, and a
                ``factor`` on its sales. Each borrows that history until its own takes over.
                Default: none.
            overrides: Those that were made to the last forecast, as for ``Forecast.adjust``.
                ``override_record`` then says which of them helped. Default: none.
            **reading: How to read ``rows``, where that differs from the training table.

        Returns:
            A new Forecaster. This one is not changed.

        Raises:
            InputError: This Forecaster is not fitted, the rows cannot be read or are ambiguous, or
                an id is unknown.

        Example:
            >>> model.update(table[table.ds > "2025-11-13"]).notes[1]
            'Added 42 values and corrected 0; the last is 2025-11-20.'
        """
        request = tables.later_request(self._fitted, reading)
        fitted = update(
            self._fitted,
            rows,
            request.reading,
            ended=ended,
            overlap=overlap,
            like=like,
            overrides=overrides,
        )
        tell(fitted.update_notes)
        return self._of(fitted, self._versions)

    def refit(self) -> Self:
        """Train a new model, with the same settings, on the stored history and its updates.

        The settings are those that the Forecaster was given, also after a ``finetune``. The
        ``track_record`` stays.

        Returns:
            A new Forecaster. This one is not changed.

        Raises:
            InputError: This Forecaster is not fitted.
            TrainingError: Training diverged.

        Example:
            >>> model.update(table).refit()
            Forecaster(MLP, horizon=7, fitted)
        """
        training = replace(self._config.training, checkpoint_dir=None, checkpoint_every=None)
        fitted = fit_model(replace(self._config, training=training), self._fitted.table)
        return self._of(succeeding(fitted, self._fitted), self._versions)

    def finetune(
        self,
        data: Source = None,
        *,
        training: Training | None = None,
        callbacks: Sequence[Callback] = (),
    ) -> Self:
        """Train a copy of the fitted model further, on another table.

        The model stays as it is unless the new one clearly beats it on the validation span. The
        vocabularies stay as they are, so new ids and categories count as unknown.

        Args:
            data: A table with the columns and the frequency of the training table. It becomes the
                stored history. Default: the stored history, with its updates.
            training: How to train. Default: 200 steps at a learning rate of 0.001.
            callbacks: As for ``fit``. Default: none.

        Returns:
            A new Forecaster. This one is not changed.

        Raises:
            InputError: This Forecaster is not fitted, or the table cannot be used.
            TrainingError: Training diverged.

        Example:
            >>> model.finetune(table, training=brief)
            Forecaster(MLP, horizon=7, fitted)
        """
        history, config = self._whole(data).history, tuning_config(self._fitted, training)
        tuned = fit_model(config, history, start=self._fitted, callbacks=_checked(callbacks))
        lost = tables.lost_past(self._fitted, history)
        tell(lost)
        tuned = replace(tuned, config=self._config, notes=[*tuned.notes, *lost])
        return self._of(succeeding(tuned, self._fitted), self._versions)

    def predict(
        self,
        data: Source = None,
        *,
        future: Source = None,
        start: Any = None,
        seed: int | None = None,
        **reading: Any,
    ) -> Forecast:
        """Forecast the horizon after each series' last value, or from the time that you set.

        Args:
            data: The history to forecast from. Default: the stored one.
            future: The plan: the future covariates by id and time. Default: the rows of
                ``data`` whose target is empty. A series is forecast from its first planned time
                after its last value, and one that the plan lacks is left out.
            start: The first time to forecast, for every series. One that ends sooner is carried
                there. Default: as the plan says, or else each series' own next step.
            seed: Decides the sample paths. Default: the training seed.
            **reading: How to read ``data``, or else the plan, where that differs from the fit.

        Returns:
            A ``Forecast``; for a Spark DataFrame, a ``SparkForecast``.

        Raises:
            InputError: This Forecaster is not fitted, or a future covariate is missing.
            TrainingError: The model gave a forecast that is not finite.

        Example:
            >>> model.predict(future=plan)
            Forecast(MLP, 6 series, horizon 7)
        """
        future = _with_reading(future, data, reading)
        if _is_in_spark(table := self._open(data, reading)):
            return SparkForecast(self._fitted, table, future, start, seed)  # type: ignore[return-value]
        forecast = self._forecasting(table, future, start, seed).joined(self._fitted)
        tell(forecast.notes)
        return forecast

    def predict_parts(
        self,
        data: Source = None,
        *,
        future: Source = None,
        start: Any = None,
        seed: int | None = None,
        **reading: Any,
    ) -> Iterator[Forecast]:
        """Forecast as ``predict`` does, but only as many series at a time as fit in ``memory``.

        Args:
            data: The history to forecast from. Default: the table of the fit.
            future: The plan, as for ``predict``.
            start: The first time to forecast, as for ``predict``.
            seed: Decides the sample paths. Default: the training seed.
            **reading: How to read ``data``, or else the plan, where that differs from the fit.

        Returns:
            A ``Forecast`` for each part, in the order of the ids. Its ``orders`` passes over the
            items of other parts.

        Raises:
            InputError: As ``predict`` does, or the table is in Spark.

        Example:
            >>> list(model.predict_parts(future=plan))
            [Forecast(MLP, 6 series, horizon 7)]
        """
        table, future = (
            self._open(data, reading, streamed=True),
            _with_reading(future, data, reading),
        )
        return self._forecasting(table, future, start, seed).all(self._fitted)

    def as_function(
        self,
        data: Source = None,
        *,
        future: Source = None,
        start: Any = None,
        seed: int | None = None,
        **reading: Any,
    ) -> ForecastFunction:
        """Give the forecast as a pure function of JAX arrays, in the table's own units.

        Args:
            data: The history, as for ``predict``. It is read whole.
            future: The plan, as for ``predict``.
            start: The first time to forecast, as for ``predict``.
            seed: Decides the paths behind a sampled forecast. Default: the training seed.
            **reading: How to read ``data``, or else the plan, where that differs from the fit.

        Returns:
            A ``ForecastFunction``. On its own ``inputs``, it gives what ``predict`` gives.

        Raises:
            InputError: As ``predict`` does, or the model has a hierarchy, rivals or a statistical
                member.

        Example:
            >>> f = model.as_function(future=plan)
            >>> jax.grad(lambda inputs: f.mean(inputs).sum())(f.inputs)["promotion"].shape
            (6, 35)
        """
        future, table = _with_reading(future, data, reading), self._whole(data, **reading)
        function, notes = self._forecasting(table, future, start, seed).function(self._fitted)
        tell(notes)
        return function

    def what_if(
        self,
        base: Source,
        alternative: Source,
        data: Source = None,
        *,
        quantiles: Sequence[float] = USUAL_QUANTILES,
        start: Any = None,
        by: Names = None,
        prices: Any = None,
    ) -> Any:
        """Compare the forecasts under two plans of future covariates.

        Args:
            base: One plan, as for ``predict``.
            alternative: The other. Both are forecast with the same random numbers.
            data: The history to forecast from. Default: the stored one.
            quantiles: The levels to compare. Default: 0.1, 0.5 and 0.9.
            start: The first time to forecast, as for ``predict``.
            by: Columns to sum the series by, such as that of the ``rivals``, or ``[]`` for all.
                Only a level of the hierarchy has quantiles. Default: the series.
            prices: As for ``Forecast.times``, to compare in money. The name of a covariate gives
                each plan its own. Default: in units.

        Returns:
            A frame with both means, their difference, and the change in each quantile.

        Raises:
            InputError: The model has no future covariates, or a plan has a gap.

        Example:
            >>> list(model.what_if(plan, plan.assign(promotion=1), quantiles=[0.9]))
            ['unique_id', 'ds', 'base', 'alternative', 'difference', 'q0.9_difference']
        """
        if not self._config.covariates.future:
            raise InputError("What-if compares plans of future covariates, but the model has none.")
        table = self._whole(data)
        both = [
            self._forecasting(table, p, start).joined(self._fitted) for p in (base, alternative)
        ]
        tell(both[0].notes + both[1].notes)
        if prices is not None:
            both = [each.times(prices, **self._spelling) for each in both]
        return both[0]._kind.convert(compared(both[0], both[1], quantiles, by))

    def explain(
        self,
        data: Source = None,
        *,
        future: Source = None,
        start: Any = None,
        overrides: Source = None,
        **reading: Any,
    ) -> Any:
        """Split the forecast's mean into parts that add up to it.

        A covariate's part is what the forecast would lose if it had its usual value.

        Args:
            data: The history to forecast from. Default: the stored one.
            future: The plan, as for ``predict``.
            start: The first time to forecast, as for ``predict``.
            overrides: As for ``Forecast.adjust``. Default: none.
            **reading: How to read ``data``, or else the plan, where that differs from the fit.

        Returns:
            A frame with a row for each series and step: ``level``, ``season``, ``holidays``, a
            column for each future and past covariate, any ``rivals`` and ``overrides``, and the
            ``mean``.

        Raises:
            InputError: This Forecaster is not fitted, or a future covariate is missing.

        Example:
            >>> list(model.explain(future=plan))
            ['unique_id', 'ds', 'level', 'season', 'holidays', 'promotion', 'mean']
        """
        future = _with_reading(future, data, reading)
        work, frames = self._forecasting(self._open(data, reading), future, start), []
        sheet = self._sheet(overrides)
        for forecast in work.all(self._fitted):
            parts = _explained(self._fitted, work, forecast, sheet)
            frames.append(
                step_keys(forecast).assign(**{name: x.ravel() for name, x in parts.items()})
            )
        tell(merged(work.notes))
        return forecast._kind.convert(pd.concat(frames, ignore_index=True))

    def plot_explanation(
        self,
        ids: Sequence[Any] | None = None,
        data: Source = None,
        *,
        future: Source = None,
        start: Any = None,
        overrides: Source = None,
        **reading: Any,
    ) -> Any:
        """Draw the parts of ``explain`` as bars on the level.

        Args:
            ids: The series to draw. Default: six, from large to small.
            data: The history to forecast from. Default: the stored one.
            future: The plan, as for ``predict``.
            start: The first time to forecast, as for ``predict``.
            overrides: As for ``Forecast.adjust``. Default: none.
            **reading: How to read ``data``, or else the plan, where that differs from the fit.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: An id is unknown, or a future covariate is missing.

        Example:
            >>> model.plot_explanation(["item_0"], future=plan).savefig("parts.png")
        """
        from tcnjax.charts.explanations import part_bars
        from tcnjax.charts.forecasts import series_to_draw

        future = _with_reading(future, data, reading)
        work = self._forecasting(self._whole(data, **reading), future, start)
        history = work.first(self._fitted.configured.preprocessor.ids)
        series = series_to_draw(history, history.find(ids))
        sheet = self._sheet(overrides)
        if history.covariates.joint or sheet:
            forecast = work.joined(self._fitted)
        else:  # the other series change nothing
            forecast = self._fitted.forecast(history.select(series), work.task.seed)
            series = np.arange(len(series))
        return part_bars(forecast._history, _explained(self._fitted, work, forecast, sheet), series)

    def exceptions(
        self,
        *,
        future: Source = None,
        count: int = 20,
        steps: int | None = None,
        prices: Any = None,
        overrides: Source = None,
        report: str | PathLike[str] | None = None,
    ) -> Any:
        """List the few series to look at this week, by what is at stake.

        They are those that missed their forecast, those whose forecast has changed most, and those
        with a warning.

        Args:
            future: The plan, as for ``predict``. Default: each covariate keeps its last value.
            count: The most series to list. Default: 20.
            steps: The latest steps to look at, within a horizon. Default: those of the last
                update, and at least a week.
            prices: As for ``Forecast.times``, to rank the series in money. Default: in units.
            overrides: As for ``Forecast.adjust``, for both forecasts. Default: none.
            report: An HTML page to write, with a chart of each. Default: none.

        Returns:
            A frame with a row for each series: the ``reason`` in words, and what is ``at_stake``.
            The total of those steps is ``actual``, and was ``expected``. ``last_forecast`` and
            ``forecast`` are the totals of the steps that both cover.

        Raises:
            InputError: This Forecaster is not fitted, or does not hold its table.

        Example:
            >>> print(*model.update(table).exceptions(report="week.html"))
            unique_id reason at_stake actual expected last_forecast forecast
        """
        check_whole("count", count)
        fitted, notes = self._fitted, list[Note]()
        table = fitted.table
        if future is None and table.covariates.future and (table.extents == table.lengths).all():
            ahead, notes = table.with_steps_ahead(self.horizon), [_NO_PLAN]
            now = fitted.forecast(ahead, self._config.training.seed)
        else:
            now = self._forecasting(self._whole(None), future, None).joined(fitted)
        tell(notes)
        prices = None if prices is None else opened(prices, table.covariates, self._spelling)
        week = week_of(fitted, now, steps, prices, self._sheet(overrides))
        if report is not None:
            from tcnjax.evaluation.week import write_week

            said = [n for n in fitted.update_notes if n.kind in ("last_forecast", "drift")]
            write_week(Path(report).expanduser(), week, count, [*said, *notes])
        return table.source.kind.convert(as_table(week, count))

    def simulate(
        self,
        sales: Source,
        items: Source,
        *,
        periods: int,
        due: Source = None,
        suppliers: Source = None,
        refit: int | None = None,
        columns: Mapping[str, str] | None = None,
    ) -> Simulation:
        """Replay the model's orders on the last steps of a table. This Forecaster is not changed.

        A copy is fitted on what precedes them. At each review it forecasts from all earlier sales,
        and orders as ``Forecast.orders`` does. A moving average orders beside it.

        Args:
            sales: The table. Its values stand for the demand.
            items: As for ``Forecast.orders``, with the stock before the first of those steps.
            periods: How many steps to replay.
            due: The stock that was then on its way. Default: none.
            suppliers: As for ``Forecast.orders``. Default: none.
            refit: Fit anew at every so many reviews. Default: never.
            columns: As for ``Forecast.orders``. Default: none.

        Returns:
            A ``Simulation``.

        Raises:
            InputError: The items cannot be used, or nothing is left to train on.

        Example:
            >>> model.simulate(table, items, periods=4).metrics.index.tolist()
            ['MLP', 'MovingAverage']
        """
        stock = Stock.of(items, due, suppliers, columns, self._spelling)
        history = tables.read(self._config, sales)
        rolling = partial(rolling_forecasts, self._config, history, refit=refit, same_cutoff=True)
        result = simulate(self._config, history, stock, periods, rolling)
        tell(result.notes)
        return result

    def backtest(
        self,
        data: Source,
        *,
        windows: int = 1,
        stride: int | None = None,
        quantiles: Sequence[float] = DECILES,
        refit: int | None = None,
        same_cutoff: bool = False,
    ) -> Backtest:
        """Score the model on the last windows of a table. This Forecaster is not changed.

        A copy is fitted on what precedes the first window. It then forecasts each window from all
        the history before it.

        Args:
            data: The table.
            windows: How many horizons to forecast. Default: 1.
            stride: Steps between them. Default: the horizon.
            quantiles: The levels in ``Backtest.forecasts``. Default: the nine deciles.
            refit: Fit anew at every so many windows. Default: never.
            same_cutoff: Count the windows back from the table's end, as a hierarchy always does.
                Default: from each series' own end.

        Returns:
            A ``Backtest``.

        Raises:
            InputError: The windows leave nothing to train on, or hold nothing to score.

        Example:
            >>> model.backtest(table).metrics.index.tolist()
            ['MLP', 'SeasonalNaive']
        """
        levels, history = check_levels(quantiles), tables.read(self._config, data)
        result = run_backtest(self._config, history, windows, stride, levels, refit, same_cutoff)
        tell(result.notes)
        return result

    def anomalies(self, data: Source = None) -> Any:
        """List the values that the model does not believe, in training or in a forecast.

        Args:
            data: The history to look at. Default: the training table.

        Returns:
            A frame with a row for each. ``reason`` is ``"spike"``, ``"outage"``,
            ``"part period"``, ``"last zero"`` or ``"last dip"``. It is empty for a model that does
            not screen.

        Example:
            >>> list(model.anomalies())
            ['unique_id', 'ds', 'y', 'expected', 'reason']
        """
        history = self._whole(data).history
        found = self._fitted.cleaned(history).anomalies
        return history.source.kind.convert(found.to_frame(history))

    def members(self) -> list[Self]:
        """Take a Combination, an Ensemble, a Forchestra or the default model apart.

        Returns:
            A fitted Forecaster for each member, with its own ``training_log``. All keep the whole
            model's calibration.

        Raises:
            InputError: The model has no members.

        Example:
            >>> orchestra.members()
            [Forecaster(MLP, horizon=7, fitted), Forecaster(MLP, horizon=7, fitted)]
        """
        return [self._of(member) for member in self._fitted.members()]

    def member_scores(self) -> pd.DataFrame:
        """Compare the members of an Ensemble, as after a sweep.

        Returns:
            A frame with a row for each: its ``seed`` and ``learning_rate``, its best validation
            ``score``, its last ``loss``, and why it was ``dropped``, if it was.

        Raises:
            InputError: The model is no Ensemble whose members were trained apart.

        Example:
            >>> sweep = tj.Ensemble("mlp", seeds=[0], learning_rates=[0.001, 0.01])
            >>> sweep = tj.Forecaster(sweep, horizon=7, future="promotion", training=brief)
            >>> sweep.fit(sales).member_scores()["learning_rate"].tolist()
            [0.001, 0.01]
        """
        if not last_members(self._fitted.log):
            raise InputError("Only an Ensemble of two or more has scores, from its training.")
        return member_table(self._fitted.log)

    def member_weights(self, data: Source = None) -> Any:
        """Show how the model weighs its ``members``.

        Args:
            data: The history to look at. Default: the training table.

        Returns:
            A frame with a row for each series, and a column for each member, in the order of
            ``members``. The weights in a row sum to 1.

        Raises:
            InputError: The model has no members.

        Example:
            >>> list(orchestra.member_weights())
            ['unique_id', 'MLP 1', 'MLP 2']
        """
        return self._vectors("member_weights", data)

    def representations(self, data: Source = None) -> Any:
        """Give the vector by which Forchestra's conductor describes each series.

        Args:
            data: The history to look at. Default: the training table.

        Returns:
            A frame with a row for each series: ``unique_id``, ``dimension_0`` and so on.

        Raises:
            InputError: The model is not a Forchestra.

        Example:
            >>> orchestra.representations().shape
            (6, 33)
        """
        return self._vectors("representations", data)

    def plot_training(self) -> Any:
        """Plot the training loss and the validation score; for an Ensemble, each member's.

        Returns:
            A Matplotlib figure.

        Example:
            >>> model.plot_training().savefig("training.png")
        """
        from tcnjax.charts.forecasts import member_curves, training_curves

        log = self._fitted.log
        if members := last_members(log):
            logs = [as_frame(of_member(log, number)) for number in range(len(members))]
            return member_curves(logs, member_table(log))
        return training_curves(self.training_log)

    def save(self, path: str | PathLike[str], *, table: bool = True) -> None:
        """Save the fitted model with its training table. A failure leaves what was there.

        Args:
            path: A new or empty folder, or an earlier saved model to replace. It may begin with
                ``s3://`` or ``gs://``.
            table: Whether to save the table. A model without it is always given its data, and
                takes no ``update``. Default: yes, unless it was fitted on a sample.

        Raises:
            InputError: The path holds something else, or cannot be written. Or this model comes
                from the one at ``path``, which has been saved again since.

        Example:
            >>> model.save("saved")
        """
        fitted, place = self._fitted if table else self._fitted.without_table(), place_of(path)
        expected = None if self._is_own_fit else self._versions.get(place.address)
        self._versions[place.address] = hosts.on_first(partial(save_model, fitted, place, expected))

    @classmethod
    def load(cls, path: str | PathLike[str], *, previous: bool = False) -> Self:
        """Open a model that ``save`` wrote. No code in the folder is run.

        Args:
            path: The folder.
            previous: Open the version before the last update. Saving it there undoes the update.
                Default: no.

        Returns:
            The fitted Forecaster.

        Raises:
            InputError: The folder is no model, is damaged, or is from a newer tcnjax.

        Example:
            >>> model.save("saved")
            >>> tj.Forecaster.load("saved")
            Forecaster(MLP, horizon=7, fitted)
        """
        fitted, version = load_model(place := place_of(path), previous)
        return cls._of(fitted, {place.address: version})

    def export(self, path: str | PathLike[str]) -> None:
        """Write ``as_function``'s quantiles with ``jax.export``, to run without tcnjax.

        Args:
            path: The folder for the function, a description of its inputs, and an example.

        Raises:
            InputError: The path holds something else or cannot be written, or the model has a
                hierarchy or rivals.

        Example:
            >>> model.export("exported")
        """
        from tcnjax.pipeline.export import export

        export(self._fitted, place_of(path))

    @property
    def _spelling(self) -> dict[str, Any]:
        """The options of the training table that hold for a planner's sheets too."""
        return inherited(self._config.reading)

    def _sheet(self, overrides: Source) -> Overrides | None:
        return None if overrides is None else Overrides.of(overrides, self._spelling)

    def _fit_on(self, table: Opened, callbacks: Sequence[Callback] = ()) -> Self:
        self._state, self._is_own_fit = fit_table(self._config, table, callbacks), True
        self._parted = table if isinstance(table, PartedTable) else None
        return self

    def _open(self, data: Source, reading: dict[str, Any], **options: Any) -> Opened:
        """A table to forecast. With none, that of the fit."""
        request = tables.later_request(self._fitted, reading)
        if data is None:
            return self._parted or WholeTable(self._fitted.table, request)
        return open_table(data, request, **options)

    def _whole(self, data: Source, **reading: Any) -> WholeTable:
        request = tables.later_request(self._fitted, reading)
        return WholeTable(
            self._fitted.table if data is None else read_whole(data, request), request
        )

    def _forecasting(
        self, table: Opened, plan: Source, start: Any, seed: int | None = None
    ) -> Forecasting:
        if _is_in_spark(table):
            raise InputError("Spark forecasts its own parts. Call predict.")
        return Forecasting(self._config, table, plan, start, seed)

    def _vectors(self, what: str, data: Source) -> Any:
        history = self._whole(data).history
        history = history.with_steps_ahead(self.horizon)
        vectors = pd.DataFrame(self._fitted.describe(history, what))
        names = [f"dimension_{number}" for number in vectors.columns]
        if what == "member_weights":
            names = self._fitted.method.member_names(self._fitted.variables)
        return history.source.kind.convert(history.keys.join(vectors.set_axis(names, axis=1)))


def _explained(
    fitted: FittedModel, work: Forecasting, forecast: Forecast, sheet: Overrides | None
) -> dict[str, np.ndarray]:
    changed, notes = adjusted(forecast, sheet) if sheet else (None, [])
    work.notes += notes
    return explain(fitted, forecast, work.task.seed, changed, work.task.table)


def _with_reading(plan: Source, data: Source, reading: dict[str, Any]) -> Source:
    """With no ``data``, the options of a call are the plan's."""
    return plan if data is not None else paired(plan, reading)


def _is_in_spark(table: Opened) -> TypeGuard[PartedTable]:
    return isinstance(table, PartedTable) and isinstance(table.parts, InSpark)


def _checked(callbacks: Sequence[Callback]) -> Sequence[Callback]:
    if not isinstance(callbacks, list | tuple) or not all(map(callable, callbacks)):
        raise InputError(f"callbacks must be a list of functions, not {callbacks!r}.")
    return callbacks
