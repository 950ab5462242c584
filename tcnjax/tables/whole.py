"""A table that fits in memory. It is one part."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from tcnjax.config import Reading
from tcnjax.data.description import on_gaps
from tcnjax.data.history import History
from tcnjax.data.origins import differing_ends, refuse_other_times
from tcnjax.data.table import load_table
from tcnjax.hierarchy.totals import named_totals, refuse_totals
from tcnjax.io.files import Source
from tcnjax.tables.parted import Plan
from tcnjax.tables.request import Request


def read_history(source: Source, request: Request) -> History:
    """On the grid and with the columns of the request's earlier table, if it has one."""
    table = load_table(source, request.reading, request.covariates, *request.known)
    history = History.of(table, request.covariates)
    notes = [*differing_ends(history, "info"), *on_gaps(table, history)]
    if request.covariates.hierarchy is not None:
        refuse_other_times(history)
        refuse_totals(history)
        notes += named_totals(history)
    return replace(history, source=table.source.noting(notes))


@dataclass(frozen=True)
class WholeTable:
    """It answers as a ``PartedTable`` does, whose docstrings describe the methods."""

    history: History
    request: Request

    own_parts = range(1)
    is_on_every_host = True

    def sample(self, steps: float) -> History:
        return self.history

    def histories(self, part: int) -> Iterator[History]:
        return iter([self.history])

    def plan_of(self, source: Source, reading: Reading, folder: Path | None = None) -> Plan:
        return Plan(source)
