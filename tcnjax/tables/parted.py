"""A table that does not fit in memory, ready to be sampled and to be forecast part by part."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from tcnjax.config import Reading
from tcnjax.data.activity import Activity
from tcnjax.data.history import History, joined
from tcnjax.data.plan import TableFacts
from tcnjax.data.strays import first_stray
from tcnjax.data.table import Table, place_rows
from tcnjax.io.budget import for_steps
from tcnjax.io.files import Source, on_this_machine, read_cells
from tcnjax.io.folders import stacked
from tcnjax.io.frames import FrameKind
from tcnjax.io.raw import RawTable, plain
from tcnjax.notes import warning
from tcnjax.progress import Report
from tcnjax.tables.disk import OnDisk, chunks_of
from tcnjax.tables.form import Form
from tcnjax.tables.layout import Chosen, Layout, Parts, Roster
from tcnjax.tables.reader import PartReader
from tcnjax.tables.request import Request
from tcnjax.tables.survey import Survey, hashes

_PILOT_ROWS = 300_000
_FEWEST_SERIES = 500  # of a sample of long series
_FEWEST_HORIZONS = 20  # of a sample of long series
_FEWEST_STEPS = 10_000  # of a sample of long series


class Plan(NamedTuple):
    """The future covariates for the parts of a table."""

    shared: Source = None  # the same for every part
    cut: OnDisk | None = None  # or a part for each
    facts: TableFacts | None = None  # where the table has several

    def of_part(self, number: int) -> Source:
        """None if it has no row for that part."""
        return (
            self.cut.read(number) if self.cut and number in self.cut.roster.parts else self.shared
        )


@dataclass(frozen=True)
class PartedTable:
    """Its parts, and what they know of each other."""

    parts: Any  # the `Parts`, on disk, among hosts or in Spark
    reader: PartReader
    survey: Survey
    empty: History  # with the table's grid and columns, and no series

    @classmethod
    def of(
        cls, cut: Callable[[Request], Parts], request: Request, source: Source, report: Report
    ) -> Self:
        """``cut`` makes the parts. It is asked again if the first rows showed the wrong ids."""
        form = Form.of(parts := cut(request), request.reading, request.known[0])
        request = request.reading_with(dayfirst=form.dayfirst)
        pilot = _pilot(parts, request, form)
        if set(map(plain, ids := pilot.source.keys.ids)) != set(map(plain, parts.layout.ids)):
            parts = cut(request.reading_with(id_col=ids))
        kind = FrameKind.of(source, pilot.source.keys.time)
        pilot = replace(pilot, source=replace(pilot.source, kind=kind))
        reader, found = PartReader.of(pilot, request, form), []
        for one in parts.each(partial(Survey.of, reader)):
            found.append(one)
            report("Checking the parts", len(found) / parts.roster.count)
        survey = Survey.joined(found)
        valued = reader.grid.ticks_of(survey.times)
        if (stray := first_stray(reader.grid, survey.ticks, valued)) < np.inf:
            list(parts.each(partial(reader.refuse_from, stray)))
        if unnamed := parts.roster.rows[parts.roster.parts < 0].sum():
            survey.notes.append(warning("no_id", f"Left out {unnamed:,} rows with no id."))
        reader, activity = survey.told_to(reader), survey.activity
        if reader.last is not None:
            activity = Activity.joined(parts.each(reader.activity_of))
        reader = replace(reader, activity=activity)
        return cls(parts, reader, survey, reader.history(pilot[0:1]).emptied())

    @property
    def request(self) -> Request:
        """What was asked of it."""
        return self.reader.request

    @property
    def own_parts(self) -> range:
        """The numbers of the parts that this host has."""
        return self.parts.own_parts

    @property
    def is_on_every_host(self) -> bool:
        """Whether all hosts have the same parts, so that each forecasts only a share of them."""
        return isinstance(self.parts, OnDisk)

    @property
    def series(self) -> int:
        """How many it has."""
        return len(self.survey.spans)

    @property
    def end(self) -> int:
        """The tick after its last value."""
        return self.survey.end if self.reader.last is None else self.reader.last + 1

    @cached_property
    def names(self) -> pd.Index:
        """The ids as text."""
        return self.parts.roster.names[self.parts.roster.parts >= 0].unique()

    def outline(self, plan: Roster | None = None) -> History:
        """The series of the table and of its plan, without their steps."""
        return self.empty.outline(
            self.names if plan is None else self.names.append(plan.names).unique()
        )

    def histories(self, part: int) -> Iterator[History]:
        """The series of a part: mostly in one history."""
        return self.reader.histories(self.parts.read(part))

    def plan_of(self, source: Source, reading: Reading, folder: Path | None = None) -> Plan:
        """A plan with ids goes into the same parts as the table, by default in a new folder."""
        if source is None:
            return Plan(facts=self.facts(None))
        with on_this_machine(source) as local:
            read = chunks_of(local, reading, self.request.budget)
            first = next(read(()), None)
            if first is None or not (
                layout := Layout.of_plan(first, self.empty.source.keys, reading)
            ):
                return Plan(read_cells(local, reading), facts=self.facts(None))
            assign = partial(self.parts.roster.beside, self.outline(), layout)
            cut = OnDisk.of(read, layout, assign, folder and folder / "plan")
        return Plan(None, cut, self.facts(cut.roster))

    def facts(self, plan: Roster | None) -> TableFacts:
        """``plan`` lists the plan's series, if it has ids."""
        planned = self.survey.has_plan and bool(self.request.covariates.future or plan)
        planned |= plan is not None and bool(plan.names.isin(self.names).any())
        return TableFacts(self.end, planned, self.parts.roster.count - 1)

    def whole(self) -> History:
        """All series at once, in the order of their ids."""
        history = replace(self._gathered(2**40, None), is_part=False, table_activity=None)
        return history.select(np.argsort(history.labels["unique_id"].to_numpy(), kind="stable"))

    def sample(self, steps: float) -> History:
        """Whole series, of about so many ``steps`` in all. Only very long ones lose their start."""
        longest = int(
            max(steps / _FEWEST_SERIES, _FEWEST_HORIZONS * self.request.horizon, _FEWEST_STEPS)
        )
        count = max(int(steps / np.minimum(self.survey.steps(self.reader.last), longest).mean()), 1)
        own = hashes(self.parts.roster.names)
        wanted = pd.unique(np.append(self.survey.needed(max(count // 2, 1)), np.sort(own)[:count]))
        return self._gathered(longest, np.isin(own, wanted[:count]))

    def _gathered(self, longest: int, chosen: Chosen) -> History:
        found = self.parts.each(partial(_latest, self.reader, longest), chosen)
        return joined([one for part in found for one in part])


def _latest(reader: PartReader, steps: int, raw: RawTable) -> list[History]:
    return [history.latest(steps, 0) for history in reader.histories(raw)]


def _pilot(parts: Parts, request: Request, form: Form) -> Table:
    """Some whole series from all over the table, read as a table of their own."""
    roster, own = parts.roster, hashes(parts.roster.names)
    order = np.argsort(np.where(roster.parts >= 0, own, 2**32))
    most = min(_PILOT_ROWS, request.budget.part / for_steps(1)) / parts.layout.steps_per_row
    count = max(np.searchsorted(np.cumsum(roster.rows[order]), most), 2)
    raw = stacked(list(parts.each(RawTable.copy, np.isin(own, own[order[:count]]))))
    raw = replace(raw, is_part=False, decimals=form.decimals)
    return place_rows(raw, request.reading, request.covariates, *request.known)
