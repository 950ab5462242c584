"""``SparkForecast``: the forecast of a Spark DataFrame, which the executors compute."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tcnjax.data.frames import is_spark
from tcnjax.data.io.drafts import scratch_folder
from tcnjax.data.io.files import Source, open_table
from tcnjax.data.io.raw import RawTable
from tcnjax.data.parts.layout import Chosen, Roster
from tcnjax.data.parts.table import LargeTable
from tcnjax.data.plan import plan_reading
from tcnjax.errors import InputError
from tcnjax.large.forecasting import NONE_LEFT, Task, checked_items, outline, plan_layout
from tcnjax.large.spark import InSpark, applied, as_raw, first_rows, quoted, zone_of
from tcnjax.persistence import storage
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.pipeline.tables import warn
from tcnjax.prediction.forecast import USUAL_QUANTILES, Forecast
from tcnjax.prediction.sampling import USUAL_PATHS

if TYPE_CHECKING:
    from pyspark import Broadcast

Producer = Callable[[Forecast], pd.DataFrame]
_loaded: dict[str, FittedModel] = {}  # in an executor's Python process: the latest model


@dataclass(frozen=True)
class _Shipped:
    """A saved model's files, which Spark sends to each executor once."""

    token: str
    files: "Broadcast[dict[str, bytes]]"

    @classmethod
    def of(cls, fitted: FittedModel, context: Any) -> "_Shipped":
        with scratch_folder() as folder:
            storage.save(fitted.without_table(), saved := folder / "model")
            files = (file for file in saved.rglob("*") if file.is_file())
            content = {file.relative_to(saved).as_posix(): file.read_bytes() for file in files}
        return cls(uuid.uuid4().hex, context.broadcast(content))

    def model(self) -> FittedModel:
        if self.token not in _loaded:
            with scratch_folder() as folder:
                for name, content in self.files.value.items():
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    (folder / name).write_bytes(content)
                _loaded.clear()
                _loaded[self.token] = storage.load(folder)
        return _loaded[self.token]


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
        self, fitted: FittedModel, table: LargeTable[InSpark], plan: Source, start: Any, seed: int
    ) -> None:
        self._table, self._horizon = table, fitted.config.horizon
        self._context = table.parts.frame.sparkSession.sparkContext
        self._plan: InSpark | None = None
        self._shared: Any = None  # the plan for each part, where it is not in Spark
        planned = self._split(plan)
        self._series, self._task = outline(table, planned), Task.of(table, planned, start, seed)
        self._all_forecast = plan is None and start is None and not fitted.config.covariates.future
        self._model = _Shipped.of(fitted, self._context)
        # The series to try each request on: the longest that the plan has.
        roster = table.parts.roster
        usable = (roster.parts >= 0) & (planned is None or roster.names.isin(planned.names))
        self._example = roster.names[int(np.lexsort((roster.rows, usable))[-1])]

    def __repr__(self) -> str:
        return f"SparkForecast({self._table.series:,} series, horizon {self._horizon})"

    def to_frame(
        self,
        quantiles: Sequence[float] | None = None,
        *,
        level: Sequence[float] | None = None,
        freq: str | None = None,
    ) -> Any:
        """As ``Forecast.to_frame``."""
        return self._frame(partial(Forecast.to_frame, quantiles=quantiles, level=level, freq=freq))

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

    def orders(self, items: Source, *, due: Source = None, paths: int = USUAL_PATHS) -> Any:
        """As ``Forecast.orders``. The two tables may be in Spark, and must fit on the driver."""
        items, due = (as_raw(t.toArrow(), zone_of(t)) if is_spark(t) else t for t in (items, due))
        both = checked_items(items, due, self._series, self._horizon, self._all_forecast)
        sent = self._context.broadcast(both)
        return self._frame(lambda own: own.orders(sent.value[0], due=sent.value[1], paths=paths))

    def _split(self, plan: Source) -> Roster | None:
        """A plan with ids is cut into the table's parts, and its roster is returned."""
        if plan is None:
            return None
        table, in_spark = self._table, is_spark(plan)
        first = (
            first_rows(plan) if in_spark else open_table(plan, plan_reading(table.reader.reading))
        )
        if not (layout := plan_layout(first, table)):
            whole = as_raw(plan.toArrow(), zone_of(plan)) if in_spark else first
            self._shared = self._context.broadcast(
                dict.fromkeys(range(table.parts.roster.count), whole)
            )
            return None
        assign = partial(table.parts.roster.beside, layout=layout, like=outline(table))
        if in_spark:
            self._plan = InSpark.listed(plan, layout, assign)
            return self._plan.roster
        each = assign(first.frame[list(layout.ids)], np.ones(len(first.frame), int))
        parts = {part: layout.with_rows(rows) for part, rows in first.frame.groupby(each.parts)}
        self._shared = self._context.broadcast(parts)
        return each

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
        work = partial(_produce, self._model, self._task, openers, self._shared, produce)
        tried = [
            t for t in InSpark.answers(self._groups(True), partial(work, True)) if t is not None
        ]
        if not tried:
            raise InputError(NONE_LEFT)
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


def _produce(
    model: _Shipped,
    task: Task,
    openers: tuple[Any, Any],
    shared: Any,
    produce: Producer,
    is_example: bool,
    part: int,
    rows: pa.Table,
    planned: pa.Table | None = None,
) -> pa.Table | None:
    """On an executor. Its notes go to the executor's log."""
    plan: RawTable | None = shared and shared.value.get(part)
    plan = openers[1](planned) if planned is not None and len(planned) else plan
    notes: list[str] = []
    forecasts = task.forecasts(
        model.model(), -1 if is_example else part, openers[0](rows), plan, notes
    )
    frames = [produce(forecast) for forecast in forecasts]
    warn(notes)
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
