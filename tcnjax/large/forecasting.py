"""The forecast of one part, wherever that is, and of all parts on this machine."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from tcnjax import threads
from tcnjax.config import Reading
from tcnjax.data.budget import Budget, TooLarge
from tcnjax.data.history import History, joined
from tcnjax.data.io.files import Source, local_table, open_table
from tcnjax.data.io.raw import RawTable, as_text
from tcnjax.data.items import listed_series, read_due, read_items
from tcnjax.data.notes import once_each
from tcnjax.data.parts.disk import OnDisk
from tcnjax.data.parts.layout import Layout, Roster
from tcnjax.data.parts.reader import PartReader
from tcnjax.data.parts.table import LargeTable
from tcnjax.data.plan import Whole, plan_reading, with_plan
from tcnjax.errors import InputError
from tcnjax.large.opening import Scratch, chunks_of
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.prediction.forecast import Forecast
from tcnjax.prediction.sampling import Copula
from tcnjax.training.progress import progress_bar

NONE_LEFT = "No series has a value before start. Choose a later one."
_SHOWN_HORIZONS, _SHOWN_STEPS = 3, 30  # of the history, in a forecast that is joined from parts


class _Everything:
    def __contains__(self, _: object) -> bool:
        return True


@dataclass(frozen=True)
class Task:
    """All that the forecast of a part needs beside the model, its rows and its plan."""

    reader: PartReader
    whole: Whole
    last_part: int
    start: Any
    seed: int

    @classmethod
    def of(cls, table: LargeTable[Any], plan: Roster | None, start: Any, seed: int) -> Self:
        """``plan`` lists the plan's series, if it has ids."""
        planned = table.survey.has_plan and bool(table.reader.covariates.future or plan)
        planned |= plan is not None and bool(plan.names.isin(table.names).any())
        return cls(
            table.reader, Whole(table.end, planned), table.parts.roster.count - 1, start, seed
        )

    def forecasts(
        self,
        fitted: FittedModel,
        part: int,
        rows: RawTable,
        plan: RawTable | None,
        notes: list[str],
    ) -> Iterator[Forecast]:
        """One for each run of the part that has series to forecast. They add to the ``notes``."""
        reader, horizon = self.reader, fitted.config.horizon
        table = reader.placed(reader.standardised(rows))
        names = as_text(table.frame["unique_id"].iloc[table.firsts])
        del rows
        for history in map(reader.history, reader.runs(table)):
            known: Container[str] = _Everything()  # so that only the very last run adds new series
            if part == self.last_part and history.names[-1] == names[-1]:
                known = {*names, *fitted.configured.preprocessor.ids}
            ahead, said = with_plan(
                history, plan, reader.reading, horizon, known, self.start, self.whole
            )
            if len(ahead):
                with threads.at_most(Budget.of(reader.reading).threads):
                    forecast = fitted.forecast(ahead, self.seed, said)
                said = [*forecast.notes]
                yield forecast
            notes += said


def plan_layout(first: RawTable, table: LargeTable[Any]) -> Layout | None:
    """None for a plan without ids, which holds for every series."""
    return Layout.of_plan(first, table.empty.source.keys.ids)


def outline(table: LargeTable[Any], plan: Roster | None = None) -> History:
    """The series of the table and of its plan, without their steps."""
    names = table.names if plan is None else table.names.append(plan.names).unique()
    return table.empty.outline(names)


def checked_items(
    items: Source, due: Source, series: History, horizon: int, all_needed: bool
) -> tuple[RawTable, RawTable | None]:
    """The tables for orders, opened once. What is wrong in them is refused before any forecast."""
    reading = Reading()
    opened = open_table(items, reading)
    coming = None if due is None else open_table(due, reading, may_be_empty=True)
    series = series if all_needed else listed_series(opened, series)
    read_items(opened, series)[0].check_horizon(horizon, series.names)
    read_due(coming, series, 1)
    return opened, coming


class InParts:
    """The forecast of a table that is on disk. Nothing is computed until a part is asked for."""

    def __init__(self, table: LargeTable[OnDisk], plan: Source, start: Any, seed: int) -> None:
        self.table, self.notes, self.plan = table, list[str](), _regrouped(table, plan)
        self.planned = self.plan.roster if isinstance(self.plan, OnDisk) else None
        self.task = Task.of(table, self.planned, start, seed)

    def __len__(self) -> int:
        return self.table.parts.roster.count

    def part(self, fitted: FittedModel, number: int) -> Iterator[Forecast]:
        """Mostly one forecast."""
        rows, plan = self.table.parts.read(number), self._plan_of(number)
        return self.task.forecasts(fitted, number, rows, plan, self.notes)

    def check_plan(self) -> None:
        """Try the first part's, so that a plan of the wrong kind fails before any training."""
        reader, task = self.table.reader, self.task
        history = next(reader.histories(self.table.parts.read(0)))
        given = (self._plan_of(0), reader.reading, reader.horizon, _Everything())
        with_plan(history, *given, task.start, task.whole)

    def _plan_of(self, number: int) -> RawTable | None:
        if not isinstance(self.plan, OnDisk):
            return self.plan
        return self.plan.read(number) if number in self.plan.roster.parts else None

    def all(self, fitted: FittedModel) -> Iterator[Forecast]:
        """Those of each part in turn."""
        found = False
        with progress_bar(fitted.config.training.progress) as report:
            for number in range(len(self)):
                for forecast in self.part(fitted, number):
                    found = True
                    yield forecast
                report("Forecasting the parts", (number + 1) / len(self))
        if not found:
            raise InputError(NONE_LEFT)

    def joined(self, fitted: FittedModel) -> Forecast:
        """As one forecast, which keeps only as much of the history as a plot shows."""
        horizon, budget = fitted.config.horizon, Budget.of(self.table.reader.reading)
        remedy = "predict_parts gives the forecast part by part."
        if fitted.configured.model.draws:
            raise TooLarge("This model draws its paths from the whole history.", remedy)
        shown = max(_SHOWN_HORIZONS * horizon, _SHOWN_STEPS)
        need = budget.part + self.table.series * (
            2 * 4 * len(fitted.residuals.scores) * horizon + 30 * shown
        )
        budget.check(need, "The forecast of all series", remedy)
        histories, marginals, seeds = [], [], []
        for forecast in self.all(fitted):
            histories.append(forecast._history.latest(shown, horizon))
            marginals.append(forecast._marginals)
            seeds.append(forecast._paths.seeds)  # type: ignore[union-attr]
        fields = ("knots", "floor", "ceiling")
        arrays: Any = {n: np.concatenate([vars(one)[n] for one in marginals]) for n in fields}
        whole = replace(marginals[0], **arrays)
        paths = Copula(whole, fitted.residuals, np.concatenate(seeds))
        return Forecast(
            forecast.name,
            replace(joined(histories), is_part=False),
            whole,
            paths,
            (*once_each(self.notes),),
        )


def _regrouped(table: LargeTable[OnDisk], plan: Source) -> OnDisk | RawTable | None:
    """A plan with ids goes into the same parts as the table."""
    if plan is None:
        return None
    reading = plan_reading(table.reader.reading)
    with local_table(plan) as local:
        read = chunks_of(local, reading, Budget.of(table.reader.reading))
        if (first := next(read(), None)) is None or not (layout := plan_layout(first, table)):
            return open_table(local, reading)
        assign = partial(table.parts.roster.beside, layout=layout, like=outline(table))
        scratch = Scratch() if table.parts.owner else None  # such a table may get several plans
        own = (scratch.path if scratch else table.parts.folder) / "plan"
        return replace(OnDisk.of(read, layout, assign, own, lambda _: None), owner=scratch)
