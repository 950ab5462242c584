"""``SparkForecast``: the forecast of a Spark DataFrame, which the executors compute."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tcnjax.config import Reading
from tcnjax.data.later import paired
from tcnjax.forecast.changing import adjusted, priced
from tcnjax.forecast.overrides import Overrides
from tcnjax.forecast.prices import opened
from tcnjax.forecast.result import USUAL_QUANTILES, Forecast
from tcnjax.inventory.stock import Stock
from tcnjax.io.files import Source
from tcnjax.io.frames import is_spark
from tcnjax.notes import Note, tell
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.pipeline.forecast import Forecasting, Task, none_left
from tcnjax.tables.layout import Chosen, Layout
from tcnjax.tables.parted import PartedTable
from tcnjax.tables.reader import PartReader
from tcnjax.tables.spark import InSpark, applied, as_raw, first_rows, quoted, zone_of
from tcnjax.uncertainty.paths import USUAL_PATHS

Producer = Callable[[Forecast], pd.DataFrame]


class SparkForecast:
    """The forecast of a Spark DataFrame, as ``Forecaster.predict`` returns it.

    Each method gives a Spark DataFrame, with the columns and the values that ``Forecast``'s would
    have. The executors compute it when Spark needs it, so cache one that is used twice.

    Example:
        >>> sales = spark.read.parquet("sales")
        >>> forecast = tj.Forecaster(horizon=7, training=brief).fit(sales).predict()
        >>> forecast.to_frame([0.9]).write.parquet("forecast")
    """

    def __init__(
        self, fitted: FittedModel, table: PartedTable, plan: Source, start: Any, seed: int | None
    ) -> None:
        """A plan in Spark stays there, if it has ids. Any other is cut on the driver and sent."""
        self._table, self._changes = table, tuple[Callable[[Forecast], Forecast], ...]()
        self._plan: InSpark | None = None
        self._context = table.parts.frame.sparkSession.sparkContext
        keys, (plan, options) = table.empty.source.keys, paired(plan, {})
        if is_spark(plan) and (
            layout := Layout.of_plan(first_rows(plan), keys, Reading.of(options))
        ):
            assign = partial(table.parts.roster.beside, table.outline(), layout)
            self._plan, plan = InSpark.listed(plan, layout, assign), None
        work = Forecasting(fitted.config, table, _on_driver((plan, options)), start, seed)
        planned = cut.roster if (cut := self._plan or work.plan.cut) else None
        self._task = replace(work.task, facts=table.facts(planned))
        self._series = table.outline(planned)
        self._sent = self._context.broadcast(
            list(map(work.plan.of_part, range(table.parts.roster.count)))
        )
        self._model = self._context.broadcast(fitted.without_table().portable())
        # The series to try each request on: the longest that the plan has.
        roster = table.parts.roster
        usable = (roster.parts >= 0) & (planned is None or roster.names.isin(planned.names))
        self._example = roster.names[int(np.lexsort((roster.rows, usable))[-1])]

    def __repr__(self) -> str:
        return f"SparkForecast({self._table.series:,} series, horizon {self._task.horizon})"

    def adjust(self, overrides: Source, **reading: Any) -> "SparkForecast":
        """As ``Forecast.adjust``. A group takes a factor alone, since it lies in several parts."""
        sheet = Overrides.of(_on_driver(overrides), reading)
        return self._then(lambda own: adjusted(own, sheet)[0])

    def times(self, prices: Any, **reading: Any) -> "SparkForecast":
        """As ``Forecast.times``. A table must fit on the driver."""
        given = _on_driver(prices) if is_spark(paired(prices, {})[0]) else prices
        given = opened(given, self._table.empty.covariates, reading)
        return self._then(partial(priced, prices=given))

    def _then(self, change: Callable[[Forecast], Forecast]) -> "SparkForecast":
        changed = copy(self)
        changed._changes = (*self._changes, change)
        return changed

    def to_frame(
        self,
        quantiles: Sequence[float] | None = None,
        *,
        level: Sequence[float] | None = None,
        freq: str | None = None,
        actuals: bool = False,
    ) -> Any:
        """As ``Forecast.to_frame``."""
        return self._frame(
            partial(Forecast.to_frame, quantiles=quantiles, level=level, freq=freq, actuals=actuals)
        )

    def total(
        self,
        start: Any = 0,
        length: Any = None,
        quantiles: Sequence[float] = USUAL_QUANTILES,
        *,
        end: Any = None,
        paths: int = USUAL_PATHS,
    ) -> Any:
        """As ``Forecast.total``."""
        return self._frame(lambda own: own.total(start, length, quantiles, end=end, paths=paths))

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
        """As ``Forecast.orders``. The tables may be in Spark, and must fit on the driver.
        ``suppliers`` is refused, since their items lie in different parts."""
        stock = Stock.of(
            _on_driver(items), _on_driver(due), _on_driver(suppliers), columns, reading
        )
        tell(stock.check(self._series, self._task.horizon))
        sent = self._context.broadcast(stock)

        def produce(own: Forecast) -> pd.DataFrame:
            frame, notes = own._orders(sent.value, paths)
            tell(notes)
            return frame

        return self._frame(produce)

    def _groups(self, example: bool) -> Any:
        def of(parts: InSpark) -> Any:
            chosen: Chosen = np.asarray(parts.roster.names == self._example) if example else None
            return parts.grouped(chosen)

        rows = of(self._table.parts)
        return rows if self._plan is None else rows.cogroup(of(self._plan))

    def _frame(self, produce: Producer) -> Any:
        """One series is forecast at once. That checks the request, and shows the columns."""
        from pyspark.sql.pandas.types import from_arrow_schema

        parts = self._table.parts
        openers = (parts.opener, self._plan and self._plan.opener)
        sent = (self._model, self._sent, self._task, self._table.reader, openers)
        work = partial(_produce, *sent, partial(_after, self._changes, produce))
        tried = _answers(self._groups(True), partial(work, True))
        if not tried:  # its plan has a gap, so another series is looked for
            found = _answers(self._groups(False), partial(_first_planned, *sent))
            if not (names := [name for own, _ in found for name in own]):
                raise none_left([note for _, notes in found for note in notes])
            self._example = names[0]
            tried = _answers(self._groups(True), partial(work, True))
        schema = tried[0].schema

        def each(key: tuple[Any, ...], *rows: pa.Table) -> pa.Table:
            found = work(False, key[0].as_py(), *rows)
            return schema.empty_table() if found is None else found.cast(schema)

        frame = applied(
            self._groups(False), each, from_arrow_schema(schema, prefer_timestamp_ntz=True)
        )
        kind = dict(parts.frame.dtypes).get(str(parts.layout.time))
        if "ds" in frame.columns and kind in ("date", "timestamp", "timestamp_ntz"):
            return frame.withColumn("ds", frame[quoted("ds")].cast(kind))
        return frame


def _after(
    changes: Sequence[Callable[[Forecast], Forecast]], produce: Producer, forecast: Forecast
) -> pd.DataFrame:
    for change in changes:
        forecast = change(forecast)
    return produce(forecast)


def _answers(groups: Any, work: Callable[..., Any]) -> list[Any]:
    return [answer for answer in InSpark.answers(groups, work) if answer is not None]


def _on_driver(table: Source) -> Source:
    source, options = paired(table, {})
    source = as_raw(source.toArrow(), zone_of(source)) if is_spark(source) else source
    return None if source is None else (source, options)


def _plan_of(plans: Any, openers: tuple[Any, Any], part: int, planned: pa.Table | None) -> Source:
    return openers[1](planned) if planned is not None and len(planned) else plans.value[part]


def _first_planned(
    _: Any,
    plans: Any,
    task: Task,
    reader: PartReader,
    openers: tuple[Any, Any],
    part: int,
    rows: pa.Table,
    planned: pa.Table | None = None,
) -> tuple[list[str], list[Note]]:
    """On an executor: a series that has its whole plan, if the part has one, and the notes."""
    histories, plan = reader.histories(openers[0](rows)), _plan_of(plans, openers, part, planned)
    found = list(task.planned(histories, plan, -1))
    return [name for own, _ in found for name in own.names][:1], found[0][1]


def _produce(
    model: Any,
    plans: Any,
    task: Task,
    reader: PartReader,
    openers: tuple[Any, Any],
    produce: Producer,
    is_example: bool,
    part: int,
    rows: pa.Table,
    planned: pa.Table | None = None,
) -> pa.Table | None:
    """On an executor, which loads the broadcast ``model`` and ``plans`` once. Its notes go to the
    executor's log."""
    plan = _plan_of(plans, openers, part, planned)
    histories, notes = reader.histories(openers[0](rows)), list[Note]()
    forecasts = task.forecasts(model.value, histories, plan, -1 if is_example else part, notes)
    frames = list(map(produce, forecasts))
    tell(notes)
    return _for_spark(pd.concat(frames)) if frames else None


def _for_spark(frame: pd.DataFrame) -> pa.Table:
    """In the Arrow types that Spark has."""
    table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    fields = []
    for field in table.schema:
        kind = getattr(field.type, "value_type", field.type)
        if pa.types.is_timestamp(kind):
            kind = pa.timestamp("us", kind.tz and "UTC")
        is_text = pa.types.is_large_string(kind) or pa.types.is_null(kind)
        fields.append((field.name, pa.string() if is_text else kind))
    return table.cast(pa.schema(fields))
