"""The methods of a ``Forecaster`` that answer a planner's questions."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tcnjax.config import (
    Names,
)
from tcnjax.errors import InputError, check_whole
from tcnjax.evaluation.exceptions import as_table, week_of
from tcnjax.forecast.changing import adjusted
from tcnjax.forecast.frames import step_keys
from tcnjax.forecast.overrides import Overrides
from tcnjax.forecast.prices import opened
from tcnjax.forecast.result import USUAL_QUANTILES, Forecast
from tcnjax.forecaster.base import Base, with_reading
from tcnjax.io.files import Source
from tcnjax.notes import Note, merged, tell, warning
from tcnjax.pipeline.explanation import explain
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.pipeline.forecast import Forecasting
from tcnjax.pipeline.what_if import compared

_NO_PLAN = warning(
    "no_plan",
    "No plan was given, so each future covariate keeps its last value. Pass future (--plan).",
)


class Questions(Base):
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
            ahead, notes = table.with_steps_ahead(self._config.horizon), [_NO_PLAN]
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
        future = with_reading(future, data, reading)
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

        future = with_reading(future, data, reading)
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


def _explained(
    fitted: FittedModel, work: Forecasting, forecast: Forecast, sheet: Overrides | None
) -> dict[str, np.ndarray]:
    changed, notes = adjusted(forecast, sheet) if sheet else (None, [])
    work.notes += notes
    return explain(fitted, forecast, work.task.seed, changed, work.task.table)
