"""Reading each part as it would be read within the whole table."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from tcnjax.config import CovariateRoles, Reading, filled
from tcnjax.data.budget import Budget, for_steps
from tcnjax.data.grid import Grid
from tcnjax.data.history import History
from tcnjax.data.io.raw import RawTable, is_text
from tcnjax.data.table import SourceInfo, Table, absent_as_zero, placed, standardised


@dataclass(frozen=True)
class PartReader:
    """What a part does not show by itself."""

    reading: Reading  # with what was guessed
    covariates: CovariateRoles
    labelled: tuple[str, ...]  # the covariates that hold text
    grid: Grid
    source: SourceInfo
    horizon: int
    times: pd.Series  # the distinct ones at which the table has a value
    last: int | None = None  # the tick up to which absent rows are zero, if they are
    varying: tuple[str, ...] = ()  # the columns that change within some series

    @classmethod
    def of(cls, pilot: Table, reading: Reading, covariates: CovariateRoles, horizon: int) -> Self:
        """With the guesses that were made on some series from all over the table."""
        source = pilot.source
        comma = any("decimal comma" in note for note in source.notes)
        reading = filled(reading, Reading(dayfirst=source.dayfirst, decimal="," if comma else None))
        named = covariates.future + covariates.past + covariates.static
        labelled = tuple(name for name in named if is_text(pilot.frame[name]))
        times = pilot.frame["ds"].drop_duplicates()
        return cls(reading, covariates, labelled, pilot.grid, source, horizon, times)

    def standardised(self, raw: RawTable) -> RawTable:
        """With the columns ``unique_id``, ``ds`` and ``y``."""
        roles = replace(self.covariates, categorical=self.covariates.categorical + self.labelled)
        raw = replace(raw, other_times=self.times if self.reading.aggregate else None)
        return standardised(raw, self.reading, roles, self.grid, self.source.keys)[0]

    def placed(self, raw: RawTable) -> Table:
        """Standardised rows on the grid."""
        source = self.source
        return placed(raw, source.keys, source.kind, self.reading, self.covariates, self.grid)

    def last_value(self) -> int:
        """The tick of the table's last value. A log's part period at the end has none."""
        frame = pd.DataFrame({"unique_id": 0, "ds": self.times.array, "y": 1.0})
        alone = replace(self, reading=replace(self.reading, duplicates="sum"))
        return alone.placed(RawTable(frame, is_part=True)).last_value

    def runs(self, table: Table) -> Iterator[Table]:
        """A part whose rows are few beside its steps is cut again."""
        budget, count = Budget.of(self.reading), len(self.covariates.dynamic)
        needs = for_steps(table.spans(self.last), count, self.horizon)
        budget.check(needs.max(), "The longest series")
        edges = np.flatnonzero(np.diff((np.cumsum(needs) - needs) // (1.25 * budget.part))) + 1
        for first, end in zip([0, *edges], [*edges, len(needs)], strict=True):
            yield table[first:end] if len(edges) else table

    def history(self, run: Table) -> History:
        """One of the ``runs``, step by step."""
        run = run if self.last is None else absent_as_zero(run, self.last, self.varying)
        return replace(History.of(run, self.covariates), source=self.source, is_part=True)

    def histories(self, raw: RawTable) -> Iterator[History]:
        """All of a part."""
        return map(self.history, self.runs(self.placed(self.standardised(raw))))
