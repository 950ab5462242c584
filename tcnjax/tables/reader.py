"""Reading each part as it would be read within the whole table."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from tcnjax.data import strays
from tcnjax.data.activity import Activity
from tcnjax.data.history import History
from tcnjax.data.table import SourceInfo, Table, absent_as_zero, placed, standardised
from tcnjax.io.raw import RawTable, is_text, plain
from tcnjax.tables.form import Form
from tcnjax.tables.request import Request
from tcnjax.times.grid import Grid


@dataclass(frozen=True)
class PartReader:
    """What a part does not show by itself."""

    request: Request  # with the order of day and month
    decimals: dict[str, str] | None
    grid: Grid
    source: SourceInfo
    times: pd.Series  # the distinct ones at which the table has a value
    last: int | None = None  # the tick up to which absent rows are zero, if they are
    varying: tuple[str, ...] = ()  # the columns that change within some series
    labelled: tuple[str, ...] = ()  # the covariates that hold labels in any part
    activity: Activity | None = None

    @classmethod
    def of(cls, pilot: Table, request: Request, form: Form) -> Self:
        """With the roles and the grid that some series from all over the table showed."""
        request, roles = request.reading_with(dayfirst=pilot.source.dayfirst), request.covariates
        named = roles.future + roles.past + roles.static
        labelled = tuple(n for n in named if is_text(pilot.frame[n]) or plain(n) in form.codes)
        times = pilot.frame["ds"].drop_duplicates()
        return cls(request, form.decimals, pilot.grid, pilot.source, times, labelled=labelled)

    def standardised(self, raw: RawTable) -> RawTable:
        """With the columns ``unique_id``, ``ds`` and ``y``."""
        reading, roles = self.request.reading, self.request.covariates
        roles = replace(roles, categorical=roles.categorical + self.labelled)
        times = self.times if reading.aggregate else None
        raw = replace(raw, other_times=times, decimals=self.decimals)
        return standardised(raw, reading, roles, self.grid, self.source.keys)[0]

    def placed(self, raw: RawTable) -> Table:
        """Standardised rows on the grid."""
        source, request = self.source, self.request
        return placed(raw, source.keys, source.kind, request.reading, request.covariates, self.grid)

    def refuse_from(self, stray: float, raw: RawTable) -> None:
        """Name a part's first value at or after the tick ``stray``, if it has one."""
        frame = (raw := self.standardised(raw)).frame
        late = self.grid.ticks_of(frame["ds"]) >= stray
        strays.refuse_rows(raw, late & frame["y"].notna().to_numpy())

    def last_value(self) -> int:
        """The tick of the table's last value. A log's part period at the end has none."""
        frame = pd.DataFrame({"unique_id": 0, "ds": self.times.array, "y": 1.0})
        request = replace(self.request, reading=replace(self.request.reading, duplicates="sum"))
        return replace(self, request=request).placed(RawTable(frame, is_part=True)).last_value

    def runs(self, table: Table) -> Iterator[Table]:
        """A part whose rows are few beside its steps is cut again."""
        budget, needs = self.request.budget, self.request.bytes_for(table.spans(self.last))
        budget.check(needs.max(), "The longest series")
        edges = np.flatnonzero(np.diff((np.cumsum(needs) - needs) // (1.25 * budget.part))) + 1
        for first, end in zip([0, *edges], [*edges, len(needs)], strict=True):
            yield table[first:end] if len(edges) else table

    def history(self, run: Table) -> History:
        """One of the ``runs``, step by step."""
        run = run if self.last is None else absent_as_zero(run, self.last, self.varying)
        history = History.of(run, self.request.covariates)
        return replace(history, source=self.source, is_part=True, table_activity=self.activity)

    def histories(self, raw: RawTable) -> Iterator[History]:
        """All of a part."""
        return map(self.history, self.runs(self.placed(self.standardised(raw))))

    def activity_of(self, raw: RawTable) -> Activity:
        """Of a part's own series."""
        return Activity.joined(history.activity() for history in self.histories(raw))
