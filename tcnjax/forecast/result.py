"""A forecast for many series: quantiles, joint paths, totals and orders."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax.config import limits
from tcnjax.config.reading import NO_HIERARCHY
from tcnjax.data.history import History
from tcnjax.errors import InputError, check_levels, check_whole
from tcnjax.forecast import changing, frames
from tcnjax.forecast.overrides import Overrides
from tcnjax.forecast.prices import opened
from tcnjax.forecast.spans import chosen_span, for_each_series
from tcnjax.hierarchy.levels import Level
from tcnjax.hierarchy.tree import Levels
from tcnjax.inventory.ordering import Demand, order_table
from tcnjax.inventory.stock import Stock
from tcnjax.io.files import Source
from tcnjax.io.frames import FrameKind
from tcnjax.notes import Note, tell
from tcnjax.uncertainty.changes import Change, ChangedPaths
from tcnjax.uncertainty.marginals import Marginals
from tcnjax.uncertainty.paths import USUAL_PATHS, Drawn, Paths, PathSource

USUAL_QUANTILES = (0.1, 0.5, 0.9)
FromToday = tuple["Forecast | None", list[Note]]  # None if no series has a plan from today
Lengths = int | Mapping[Any, int] | pd.Series


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The forecast distributions of many series, as ``Forecaster.predict`` returns them.

    Frames are polars if the data was, and pandas otherwise.

    Attributes:
        name: The model's class name.
        notes: Which series were carried, left out or closed, and whether their dates differ.

    Example:
        >>> forecast.name
        'MLP'
    """

    name: str
    _history: History
    _marginals: Marginals
    _paths: PathSource
    notes: tuple[Note, ...] = ()
    _levels: Levels | None = None  # with a hierarchy
    _level: Level | None = None  # which of them this is, unless it is the series
    _set_aside: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # rows of the history
    _given_mean: Float[np.ndarray, "series horizon"] | None = None  # of a table from elsewhere
    _from_today: Callable[[], FromToday] | None = None  # where some series begin on another day
    _kept: int | None = None  # the steps of the history, if it does not hold all
    _change: Change | None = None  # of what the marginals and the paths say
    _is_money: bool = False

    def __repr__(self) -> str:
        return f"Forecast({self.name}, {len(self._history):,} series, horizon {self.horizon})"

    @property
    def ids(self) -> list[Any]:
        """The series' ids, in the order of the rows of ``paths``.

        Example:
            >>> forecast.ids[:2]
            ['item_0', 'item_1']
        """
        return self._history.labels["unique_id"].tolist()

    @property
    def horizon(self) -> int:
        """The number of steps that are forecast.

        Example:
            >>> forecast.horizon
            7
        """
        return self._marginals.knots.shape[1]

    def by(self, columns: Sequence[str] | str) -> "Forecast":
        """Forecast the sums of one level of the hierarchy.

        Each path of a sum is the sum of that path of its series, for the same number of paths.

        Args:
            columns: Columns of the Forecaster's ``hierarchy``, or ``[]`` for the total.

        Returns:
            A ``Forecast`` with a series for each combination of labels that occurs. Its frames
            have those columns beside ``unique_id``.

        Raises:
            InputError: There is no hierarchy, or a column is not in it.

        Example:
            >>> shops = sales.assign(shop=sales.unique_id < "item_3").drop(columns="promotion")
            >>> untrained = tj.Training(steps=0)
            >>> chain = tj.Forecaster(horizon=7, hierarchy=[["shop"]], training=untrained)
            >>> list(chain.fit(shops).predict().by(["shop"]).to_frame([0.9]))
            ['unique_id', 'shop', 'ds', 'mean', 'q0.9']
        """
        if (levels := self._levels) is None:
            raise InputError(NO_HIERARCHY)
        series, joint = levels.tree.history, levels.joint
        own = replace(self, _set_aside=self._set_aside[:0])
        if (chosen := series.covariates.level(columns)) is None:
            whole = replace(own, _history=series, _marginals=joint.marginals, _level=None)
            source = Drawn(len(series), self.horizon, joint.paths)
            return replace(whole, _paths=source, _change=levels.change)
        level, marginals = levels.of(chosen)
        sums = levels.tree.history_of(level)
        source = Drawn(len(sums), self.horizon, partial(levels.paths, level))
        own = replace(own, _change=None)  # the sums have it already
        return replace(own, _history=sums, _marginals=marginals, _paths=source, _level=level)

    def adjust(self, overrides: Source, **reading: Any) -> "Forecast":
        """Apply what a planner knows and the model does not. This forecast is not changed.

        Quantiles, paths, totals, orders and every level of a hierarchy follow.

        Args:
            overrides: A table with a row for each. It names series by ``unique_id``, or by static
                columns and those of the hierarchy, where an empty cell is any. ``start`` and
                ``end`` are the first and the last time. It has a ``factor``, or an amount to
                ``add``, or the ``value`` of the mean; an amount is for each step, and for the row's
                series together. It may have a ``reason``.
            **reading: The options of ``read_table``.

        Returns:
            A new ``Forecast``.

        Raises:
            InputError: The table cannot be read, or this is the forecast of a level.

        Example:
            >>> more = forecast.adjust(pd.DataFrame({"unique_id": ["item_0"], "factor": [1.3]}))
            >>> (more.total()["mean"] / forecast.total()["mean"]).round(2).tolist()
            [1.3, 1.0, 1.0, 1.0, 1.0, 1.0]
        """
        result, notes = changing.adjusted(self, Overrides.of(overrides, reading))
        tell(notes)
        return result

    def times(self, prices: Any, **reading: Any) -> "Forecast":
        """Give the forecast in money, or in any other unit such as pallets.

        Args:
            prices: A table of ``unique_id`` and ``price``. If it has times too, each price holds
                from its time until the next. Or one number, a number for each id, or the name of
                a covariate.
            **reading: The options of ``read_table``.

        Returns:
            A new ``Forecast``, which has no ``orders``.

        Raises:
            InputError: A step has no price or a negative one, or this is the forecast of a level.

        Example:
            >>> bool(forecast.times(2).total()["mean"].equals(2 * forecast.total()["mean"]))
            True
        """
        return changing.priced(self, opened(prices, self._history.covariates, reading))

    def to_frame(
        self,
        quantiles: Sequence[float] | None = None,
        *,
        level: Sequence[float] | None = None,
        freq: str | None = None,
        actuals: bool = False,
    ) -> Any:
        """Give the mean and quantiles as a table, with a row for each series and step.

        Args:
            quantiles: Levels between 0 and 1. Default: 0.1, 0.5 and 0.9.
            level: Intervals in percent, in place of ``quantiles``. The columns are then named
                as utilsforecast expects.
            freq: Give totals by calendar period, such as ``"W-SUN"`` or ``"MS"``, from the paths.
                ``steps`` counts the steps in each, and ``partial`` marks a period that the
                forecast covers only in part. A week is split between months by its days.
                Default: single steps.
            actuals: Add what has been ``sold`` to the period that has begun. It stays ``partial``
                if one of its values is not known. Default: no.

        Returns:
            The frame.

        Raises:
            InputError: A level is out of range, both kinds are given, ``freq`` is too short, or
                ``actuals`` has none.

        Example:
            >>> list(forecast.to_frame([0.9]))
            ['unique_id', 'ds', 'mean', 'q0.9']
            >>> list(forecast.to_frame(level=[80]))
            ['unique_id', 'ds', 'MLP', 'MLP-lo-80', 'MLP-hi-80']
            >>> list(forecast.to_frame([0.9], freq="W-SUN"))
            ['unique_id', 'ds', 'mean', 'q0.9', 'steps', 'partial']
        """
        if actuals and freq is None:
            raise InputError(
                "actuals completes a calendar period. Name one in freq (--per), as MS."
            )
        if level is not None and quantiles is not None:
            raise InputError("Give quantiles or level, not both.")
        ends = {} if level is None else frames.interval_ends(self.name, level)
        if quantiles is None:
            quantiles = USUAL_QUANTILES if level is None else [*ends.values()]
        if freq is None:
            frame = frames.by_step(self, quantiles)
        else:
            frame = frames.by_period(self, quantiles, freq, bool(actuals))
        if level is not None:
            names = {"mean": self.name} | {f"q{q:.10g}": name for name, q in ends.items()}
            frame = frame.rename(columns=names).drop(columns=self._history.keys.columns[1:])
        return self._kind.convert(frame)

    def paths(self, count: int = 200) -> Paths:
        """Draw sample paths over the whole horizon. The same call gives the same paths.

        Args:
            count: Paths for each series. Default: 200.

        Returns:
            An array ``[series, path, step]``.

        Raises:
            InputError: There would be over 100,000 paths a series, or a billion values.

        Example:
            >>> forecast.paths(50).shape
            (6, 50, 7)
        """
        check_whole("The number of paths", count, 1, limits.PATHS)
        shape = (len(self._history), count, self.horizon)
        if np.prod(shape, dtype=float) > limits.PATH_VALUES:
            raise InputError(
                f"{' x '.join(map(str, shape))} values are past the limit of "
                f"{limits.PATH_VALUES:,}. Ask for fewer paths or series, or use total, which "
                "works in chunks."
            )
        result = np.empty(shape, np.float32)
        self._source().each(result.__setitem__, count, slice(0, self.horizon))
        return result

    def total(
        self,
        start: Any = 0,
        length: Lengths | None = None,
        quantiles: Sequence[float] = USUAL_QUANTILES,
        *,
        end: Any = None,
        paths: int = USUAL_PATHS,
    ) -> Any:
        """Forecast each series' sum over several steps, such as the demand until Christmas.

        Args:
            start: The first step, counted from 0, or its date. Default: 0.
            length: The number of steps, or one for each id. Default: to the end of the horizon.
            quantiles: Levels between 0 and 1. Default: 0.1, 0.5 and 0.9.
            end: The last date, in place of ``length``.
            paths: The sample paths that the quantiles are taken from. Default: 1,000.

        Returns:
            A frame with a row for each series.

        Raises:
            InputError: The span is not within the forecast, or a level is out of range.

        Example:
            >>> list(forecast.total(0, 3, quantiles=[0.95]))
            ['unique_id', 'mean', 'q0.95']
            >>> forecast.total("2025-11-14", end="2025-11-16").equals(forecast.total(0, 3))
            True
        """
        spans = chosen_span(self._history, self.horizon, start, length, end)
        columns = frames.totals(self, spans, check_levels(quantiles), paths)
        return self._kind.convert(self._history.keys.assign(**columns))

    def exceedance(
        self,
        threshold: float | Mapping[Any, float] | pd.Series,
        start: Any = 0,
        length: Lengths | None = None,
        *,
        end: Any = None,
        paths: int = USUAL_PATHS,
    ) -> Any:
        """Give the probability that each series' sum over several steps is above a threshold.

        Args:
            threshold: One number, or one for each id, such as the stock on hand.
            start: The first step, counted from 0, or its date. Default: 0.
            length: The number of steps, or one for each id. Default: to the end of the horizon.
            end: The last date, in place of ``length``.
            paths: The sample paths that are counted. Default: 1,000.

        Returns:
            A frame with ``unique_id``, ``threshold`` and ``probability``.

        Raises:
            InputError: A series has no threshold, or the span is not within the forecast.

        Example:
            >>> forecast.exceedance(10_000)["probability"].tolist()
            [0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
        """
        spans = chosen_span(self._history, self.horizon, start, length, end)
        bars = for_each_series(self._history, threshold, "threshold")
        chance = np.empty(len(bars))

        def count(rows: slice, drawn: Paths) -> None:
            chance[rows] = np.mean(spans.sums(drawn, rows)[..., 0] > bars[rows, None], axis=1)

        self._source().each(count, paths, spans.steps)
        return self._kind.convert(self._history.keys.assign(threshold=bars, probability=chance))

    def orders(
        self,
        items: Source,
        *,
        due: Source = None,
        suppliers: Source = None,
        paths: int = USUAL_PATHS,
        columns: Mapping[str, str] | None = None,
        **reading: Any,
    ) -> Any:
        """Decide how much of each item to order today.

        A series whose forecast begins sooner is forecast again from today. An item that cannot be
        used, or that has no forecast, gets no row and is named in a warning.

        Args:
            items: A table with a row for each series: ``unique_id``, ``on_hand``, ``lead_time``,
                and a ``service_level``, a ``fill_rate``, or a ``holding_cost`` and a
                ``shortage_cost``. docs/orders.md has the others, such as ``shelf_life``.
            due: The stock on its way: ``unique_id``, ``quantity``, and the time ``ds`` from
                which it can be sold. Default: none.
            suppliers: A table of ``supplier`` and any of ``minimum``, ``maximum``, ``unit`` and
                ``order_cost``, which hold for all its items together. Default: none.
            paths: The sample paths to decide on. Default: 1,000.
            columns: Your names for those columns, as in ``{"on_hand": "Stock"}``. Default: none.
            **reading: The options of ``read_table``, for all tables. ``time_col`` names the time
                of arrival. To give one table options of its own, pass ``(table, options)``.

        Returns:
            A frame with each item's ``order``, the time ``ds`` from which it can be sold, and what
            to expect from then until the next order arrives. ``shortage_before`` is the demand
            that is expected to find no stock before that.

        Raises:
            InputError: A table cannot be read, or no item can be ordered.

        Example:
            >>> print(*(columns := list(forecast.orders(items)))[:5])
            unique_id order ds stockout_probability expected_shortage
            >>> print(*columns[5:])
            expected_stock shortage_before expected_cost expected_waste
        """
        frame, notes = self._orders(Stock.of(items, due, suppliers, columns, reading), paths)
        tell(notes)
        return self._kind.convert(frame)

    def plot(
        self, ids: Sequence[Any] | None = None, *, actuals: Any = None, history: int | None = None
    ) -> Any:
        """Draw fan charts of the history and the forecast.

        They mark promotions, changed prices, steps that were not available, and values that were
        set aside.

        Args:
            ids: The series to draw. Default: six, from large to small.
            actuals: A table of what then happened. Default: none.
            history: Steps of history to show. Default: three horizons, and at least 30.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: An id is unknown.

        Example:
            >>> forecast.plot(["item_0"], actuals=table).savefig("forecast.png")
        """
        from tcnjax.charts.forecasts import fan_charts

        y = None if actuals is None else self._history.values_ahead(actuals, self.horizon)
        if y is not None and self._levels and self._level:  # the table may hold sums, or series
            tree = self._levels.tree
            each = tree.history.values_ahead(actuals, self.horizon)
            summed = self._level.matrix @ np.where(tree.idle[:, None], np.nan_to_num(each), each)
            y = np.where(np.isnan(summed), y, summed)
        series = self._history.find(ids)
        return fan_charts(self._history, self._quantiles, series, y, history, self._set_aside)

    @property
    def _kind(self) -> FrameKind:
        return self._history.source.kind

    @cached_property
    def _mean(self) -> Float[np.ndarray, "series horizon"]:
        return self._mean_during(slice(None))

    def _mean_during(self, steps: slice) -> Float[np.ndarray, "series steps"]:
        if self._given_mean is not None:
            return self._given_mean[:, steps]
        if self._levels and self._level:  # so that the means add up exactly
            return self._level.matrix @ self._levels.mean[:, steps]
        mean = self._marginals.during(steps).mean().astype(float)
        return self._change[:, steps].of(mean) if self._change else mean

    def _quantiles(
        self, levels: Sequence[float], series: slice | np.ndarray = slice(None)
    ) -> Float[np.ndarray, "series horizon levels"]:
        values = self._marginals.quantiles(levels, series)
        return self._change[series].of(values) if self._change else values

    def _source(self, keep_units: bool = False) -> PathSource:
        """Of the paths. With ``keep_units``, a change leaves whole numbers whole."""
        if self._change is None:
            return self._paths
        whole = self._change.breaks_units & self._marginals.whole & keep_units
        return ChangedPaths(self._paths, self._change, whole)

    def _orders(self, stock: Stock, paths: int) -> tuple[pd.DataFrame, list[Note]]:
        if self._is_money:
            raise InputError("Orders are in units. Call orders on the forecast before times.")
        if self._from_today:
            today, notes = self._from_today()
            frame, more = (today or replace(self, _from_today=None))._orders(stock, paths)
            return (frame, notes + more) if today else (frame[:0], notes)
        return order_table(self._history, self._demand(paths), stock)

    def _demand(self, paths: int = USUAL_PATHS) -> Demand:
        check_whole("paths", paths, 1, limits.PATHS)
        source = self._source(keep_units=True)
        return Demand(source, self.horizon, lambda: self._mean.clip(0).mean(1), paths)
