"""The same parts in Spark. The driver lists the series, and the executors read and forecast."""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from tcnjax.errors import InputError
from tcnjax.io.files import from_parquet, tidied
from tcnjax.io.raw import RawTable
from tcnjax.tables.layout import Chosen, Layout, Roster, T
from tcnjax.tables.request import Request

PART = "tcnjax_part"
_ROWS = "tcnjax_rows"
_FIRST_ROWS = 100_000


def quoted(name: str) -> str:
    """A column's name, which may hold a dot."""
    return "`" + name.replace("`", "``") + "`"


def zone_of(frame: Any) -> str:
    """The zone in which Spark shows a timestamp."""
    return frame.sparkSession.conf.get("spark.sql.session.timeZone")


def as_raw(table: pa.Table, zone: str) -> RawTable:
    """Arrow's timestamps from Spark are in UTC, but a day begins on the session's clock."""
    raw = tidied(from_parquet(table.drop_columns([PART] * (PART in table.column_names))))
    for name in raw.frame.select_dtypes("datetimetz"):
        raw.frame[name] = raw.frame[name].dt.tz_convert(zone)
    return raw


def first_rows(frame: Any) -> RawTable:
    """Enough to show the roles of the columns."""
    if not len((raw := as_raw(frame.limit(_FIRST_ROWS).toArrow(), zone_of(frame))).frame):
        raise InputError("The table has no rows.")
    return raw


@dataclass(frozen=True)
class InSpark:
    """A DataFrame, and the part of each of its series."""

    frame: Any
    layout: Layout
    roster: Roster
    ids: pa.Table  # the roster's labels, in Spark's own types

    @classmethod
    def of(cls, frame: Any, request: Request) -> Self:
        """A table."""
        layout = Layout.of(first_rows(frame), request)
        return cls.listed(frame, layout, partial(Roster.of, request, layout))

    @classmethod
    def listed(
        cls, frame: Any, layout: Layout, assign: Callable[[pd.DataFrame, np.ndarray], Roster]
    ) -> Self:
        """A table or a plan."""
        from pyspark.sql import functions

        frame = frame.toDF(*map(str.strip, frame.columns))
        frame = frame.select(*map(quoted, layout.blank.frame.columns))
        counted = frame.groupBy(*map(quoted, layout.ids)).agg(functions.count("*").alias(_ROWS))
        ids = counted.toArrow()
        labels = as_raw(ids, zone_of(frame)).frame
        roster = assign(labels[list(layout.ids)], labels[_ROWS].to_numpy())
        return cls(frame, layout, roster, ids.drop_columns(_ROWS))

    def grouped(self, chosen: Chosen = None) -> Any:
        """The rows of the ``chosen`` series, by part. Spark would pack many small parts into one
        task, though each takes long."""
        kept = (self.roster.parts >= 0) & (True if chosen is None else chosen)
        parts = self.ids.append_column(PART, pa.array(self.roster.parts, pa.int32())).filter(kept)
        rows = self.frame.join(self.frame.sparkSession.createDataFrame(parts), [*self.layout.ids])
        return rows.repartition(2 * self.roster.count, PART).groupBy(PART)

    @property
    def opener(self) -> Callable[[pa.Table], RawTable]:
        """What an executor needs to read a part's rows."""
        return partial(_part, self.layout, zone_of(self.frame))

    def each(self, work: Callable[[RawTable], T], chosen: Chosen = None) -> Iterator[T]:
        opener = self.opener
        answers = self.answers(self.grouped(chosen), lambda part, rows: work(opener(rows)))
        return iter(answers)

    @staticmethod
    def answers(groups: Any, work: Callable[..., T]) -> list[T]:
        """What ``work(part, *rows)`` gives on the executors. Bad input is refused on the driver."""

        def answer(key: tuple[Any, ...], *rows: pa.Table) -> pa.Table:
            try:
                found: Any = work(key[0].as_py(), *rows)
            except InputError as error:
                found = InputError(str(error))
            return pa.table({PART: pa.array([key[0]], pa.int32()), "answer": [pickle.dumps(found)]})

        table = applied(groups, answer, f"{PART} int, answer binary").toArrow().sort_by(PART)
        found = [pickle.loads(each) for each in table["answer"].to_pylist()]
        for each in found:
            if isinstance(each, InputError):
                raise each
        return found


def applied(groups: Any, work: Callable[..., pa.Table], schema: Any) -> Any:
    """``applyInArrow``, which counts a function's arguments to see whether it wants the key."""
    if "Cogrouped" in type(groups).__name__:
        return groups.applyInArrow(lambda key, rows, plan: work(key, rows, plan), schema)
    return groups.applyInArrow(lambda key, rows: work(key, rows), schema)


def _part(layout: Layout, zone: str, rows: pa.Table) -> RawTable:
    """A DataFrame's rows have no order and no numbers."""
    frame = as_raw(rows, zone).frame[list(layout.blank.frame)]
    return replace(layout.with_rows(frame), place="its part's row")
