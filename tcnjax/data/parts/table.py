"""A large table, ready to be sampled and to be forecast part by part."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from tcnjax.config import CovariateRoles, Reading
from tcnjax.data.budget import Budget, for_cells, for_steps
from tcnjax.data.frames import FrameKind
from tcnjax.data.history import History, joined
from tcnjax.data.io.chunks import joined_rows
from tcnjax.data.io.raw import RawTable, plain
from tcnjax.data.parts.layout import Layout, Parts, Roster
from tcnjax.data.parts.reader import PartReader
from tcnjax.data.parts.survey import Lots, Survey, lots
from tcnjax.data.table import Table, place_rows

P = TypeVar("P", bound=Parts)
Report = Callable[[str, float], None]  # the task, and the share of it that is done
_PILOT_ROWS = 300_000
_FEWEST_SERIES, _FEWEST_HORIZONS, _FEWEST_STEPS = 500, 20, 10_000  # of a sample of long series


@dataclass(frozen=True)
class Request:
    """How a table is to be read, and how far it is to be forecast."""

    reading: Reading
    covariates: CovariateRoles
    horizon: int
    like: History | None = None  # an earlier table, whose grid and columns it must have

    def roster(self, layout: Layout, labels: pd.DataFrame, rows: np.ndarray) -> Roster:
        """Parts that fit the budget, both as rows and as forecasts."""
        budget, count = Budget.of(self.reading), len(self.covariates.dynamic)

        def shares(rows: np.ndarray) -> np.ndarray:
            needs = for_steps(rows * layout.steps_per_row, count, self.horizon)
            return np.maximum(needs, for_cells(rows * layout.blank.frame.shape[1])) / budget.part

        return Roster.of(labels, rows, layout, bool(self.reading.aggregate), shares)


@dataclass(frozen=True)
class LargeTable(Generic[P]):
    """Its parts, and what they know of each other."""

    parts: P
    reader: PartReader
    survey: Survey
    empty: History  # with the table's grid and columns, and no series

    @classmethod
    def of(
        cls,
        cut: Callable[[Request], P],
        request: Request,
        kind: Callable[[str], FrameKind],
        report: Report,
    ) -> "LargeTable[P]":
        """``cut`` makes the parts. It is asked again if the first rows showed the wrong ids."""
        pilot = _pilot(parts := cut(request), request)
        if set(map(plain, ids := pilot.source.keys.ids)) != set(map(plain, parts.layout.ids)):
            parts = cut(replace(request, reading=replace(request.reading, id_col=ids)))
        pilot = replace(pilot, source=replace(pilot.source, kind=kind(pilot.source.keys.time)))
        reader, found = (
            PartReader.of(pilot, request.reading, request.covariates, request.horizon),
            [],
        )
        for one in parts.each(partial(Survey.of, reader)):
            found.append(one)
            report("Checking the parts", len(found) / parts.roster.count)
        survey = Survey.joined(found)
        if unnamed := parts.roster.rows[parts.roster.parts < 0].sum():
            survey.remarks.append(f"Left out {unnamed:,} rows with no id.")
        reader = survey.told_to(reader)
        return cls(parts, reader, survey, reader.history(pilot[0:1]).emptied())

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

    def sample(self, steps: float) -> History:
        """Whole series, of about so many ``steps`` in all. Only very long ones lose their start."""
        longest = int(
            max(steps / _FEWEST_SERIES, _FEWEST_HORIZONS * self.reader.horizon, _FEWEST_STEPS)
        )
        count = max(int(steps / np.minimum(self.survey.steps(self.reader.last), longest).mean()), 1)
        own = lots(self.parts.roster.names)
        wanted = pd.unique(np.append(self.survey.needed(max(count // 2, 1)), np.sort(own)[:count]))
        chosen = np.isin(own, wanted[:count])
        found = self.parts.each(partial(_latest, self.reader, longest), chosen)
        return joined([one for part in found for one in part])


def _latest(reader: PartReader, steps: int, raw: RawTable) -> list[History]:
    return [history.latest(steps, 0) for history in reader.histories(raw)]


def _pilot(parts: Parts, request: Request) -> Table:
    """Some whole series from all over the table, read as a table of their own."""
    roster, like = parts.roster, request.like
    own: Lots = lots(roster.names)
    order = np.argsort(np.where(roster.parts >= 0, own, 2**32))
    most = (
        min(_PILOT_ROWS, Budget.of(request.reading).part / for_steps(1))
        / parts.layout.steps_per_row
    )
    count = max(np.searchsorted(np.cumsum(roster.rows[order]), most), 2)
    raw = joined_rows(list(parts.each(RawTable.copy, np.isin(own, own[order[:count]]))))
    known = (None, None) if like is None else (like.grid, like.source.keys)
    return place_rows(replace(raw, is_part=False), request.reading, request.covariates, *known)
