"""A command that forecasts a table, and writes a table of the results."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from tcnjax.cli import startup
from tcnjax.cli.kept import KeptWork
from tcnjax.cli.output import as_pandas, write_figure, write_tables
from tcnjax.data.history import History
from tcnjax.forecast.result import Forecast
from tcnjax.forecaster import Forecaster
from tcnjax.notes import Note, logger, merged, tell
from tcnjax.pipeline.fit import fit_table
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.pipeline.forecast import Forecasting, at_least_one
from tcnjax.pipeline.tables import first_request
from tcnjax.runtime import hosts
from tcnjax.storage.plain import structured, unstructured
from tcnjax.tables.opening import open_table
from tcnjax.tables.parted import PartedTable

Producer = Callable[[Forecast], pd.DataFrame]


@dataclass(frozen=True)
class Run:
    """Its arguments."""

    model: Forecaster  # it is fitted on the table, unless it already is
    data: Path | None
    plan: Path | None
    start: str | None
    output: Path | None
    inputs: Sequence[Path | None] = ()  # the other files that the result depends on
    options: Any = None  # and the other flags
    seed: int | None = None
    reading: dict[str, Any] = field(default_factory=dict)  # where it differs from the model's
    level: Sequence[str] | None = None  # of the hierarchy, in place of the series

    def write(
        self,
        produce: Producer,
        plot: Path | None = None,
        check: Callable[[History, bool], None] | None = None,
    ) -> None:
        """For a table in parts, ``check`` is given its series, and whether all of those will be
        forecast, before the work begins."""
        config, fitted, output = (
            self.model._config,
            self.model._state,
            startup.own_file(self.output),
        )
        flags = (self.start, self.options, self.seed, self.reading, config.reading.memory)
        inputs = (self.data, self.plan, *self.inputs)
        with KeptWork(output, inputs, (unstructured(config.portable()), flags)) as kept:
            if fitted:
                table = self.model._open(self.data, self.reading, folder=kept.claim, streamed=True)
            else:
                table = open_table(self.data, first_request(config), kept.claim, streamed=True)
            work = Forecasting(config, table, self.plan, self.start, self.seed, kept.folder)
            if check and isinstance(table, PartedTable):
                check(
                    table.outline(work.plan.cut.roster if work.plan.cut else None),
                    not work.has_plan,
                )
            if not fitted:
                if work.has_plan:
                    with hosts.together():
                        work.planned(table.own_parts[0])
                fitted = replace(kept.model(partial(fit_table, config, table)), config=config)
            self._write(fitted, work, kept, produce, startup.own_file(plot))

    def _write(
        self,
        fitted: FittedModel,
        work: Forecasting,
        kept: KeptWork,
        produce: Producer,
        plot: Path | None,
    ) -> None:
        first: list[Forecast] = []  # to plot

        def rows_of(number: int) -> pd.DataFrame:
            work.notes.clear()
            frames = []
            for forecast in work.part(fitted, number):
                forecast = forecast if self.level is None else forecast.by(self.level)
                first.extend([forecast] * (plot is not None and not first))
                frames.append(as_pandas(produce(forecast)))
            frame = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
            frame.attrs = {"notes": list(map(unstructured, work.notes))}
            return frame

        def filled(parts: list[Callable[[], pd.DataFrame]]) -> Iterator[pd.DataFrame]:
            notes = []
            for frame in (read() for read in parts):
                notes += structured(frame.attrs.pop("notes", ()), list[Note])
                if len(frame):
                    yield frame
            tell(merged(notes))

        if done := sum(map(kept.has, work.table.own_parts)):
            logger.info("Going on after %d of %d parts.", done, len(work.table.own_parts))
        numbers = work.each_part(fitted.config.training.progress is not False)
        parts = [kept.part(number, partial(rows_of, number)) for number in numbers]
        write_tables(at_least_one(filled(parts)), kept.output)
        if plot:
            write_figure(next(chain(first * (not done), work.all(fitted))).plot(), plot)
