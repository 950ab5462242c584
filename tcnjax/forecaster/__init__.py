"""The ``Forecaster``: tables in, forecasts out. Here it fits, forecasts and is saved."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, Self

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
from tcnjax.errors import InputError
from tcnjax.forecast.result import Forecast
from tcnjax.forecaster.base import checked, is_in_spark, with_reading
from tcnjax.forecaster.inside import Inside
from tcnjax.forecaster.questions import Questions
from tcnjax.forecaster.replaying import Replaying
from tcnjax.forecaster.updating import Updating
from tcnjax.io.files import Source
from tcnjax.io.places import place_of
from tcnjax.models.base import Model
from tcnjax.models.naming import make_model
from tcnjax.notes import Note, tell
from tcnjax.pipeline import tables
from tcnjax.pipeline.fit import fit_model, fit_table
from tcnjax.pipeline.function import ForecastFunction
from tcnjax.pipeline.own_loop import with_variables
from tcnjax.pipeline.save import load_model, save_model
from tcnjax.pipeline.spark import SparkForecast
from tcnjax.runtime import hosts
from tcnjax.tables.opening import Opened, open_table
from tcnjax.tables.parted import PartedTable
from tcnjax.training.settings import check_steps
from tcnjax.training.trainer import Callback


class Forecaster(Updating, Questions, Replaying, Inside):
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

    _is_own_fit = False  # if so, it may replace any saved model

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
        self._state, self._versions = None, {}

    def __repr__(self) -> str:
        state = "fitted" if self._state else "not fitted"
        return f"Forecaster({type(self.model).__name__}, horizon={self.horizon}, {state})"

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
    def notes(self) -> list[Note]:
        """What the fit guessed, ignored, masked or dropped, and what the latest update found.

        Each is a ``Note``: a sentence with a ``kind``, a ``severity`` and the ``ids`` it concerns.

        Example:
            >>> model.notes
            ['The time step is 1 day (override: freq)']
        """
        fitted = self._fitted
        return [*fitted.history.source.notes, *fitted.notes, *fitted.update_notes]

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
        config, callbacks = self._config, checked(callbacks)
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
        future = with_reading(future, data, reading)
        if is_in_spark(table := self._open(data, reading)):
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
            with_reading(future, data, reading),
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
        future, table = with_reading(future, data, reading), self._whole(data, **reading)
        function, notes = self._forecasting(table, future, start, seed).function(self._fitted)
        tell(notes)
        return function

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

    def _fit_on(self, table: Opened, callbacks: Sequence[Callback] = ()) -> Self:
        self._state, self._is_own_fit = fit_table(self._config, table, callbacks), True
        self._parted = table if isinstance(table, PartedTable) else None
        return self
