"""A command that forecasts a table, and writes a table of the results."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from tcnjax.cli import startup
from tcnjax.cli.kept import KeptWork
from tcnjax.cli.output import as_pandas, check_rows, write_figure, write_tables
from tcnjax.data.history import History
from tcnjax.data.later import paired
from tcnjax.forecast.changing import adjusted, priced
from tcnjax.forecast.overrides import Overrides
from tcnjax.forecast.prices import opened, prices_of
from tcnjax.forecast.result import Forecast
from tcnjax.forecaster import Forecaster
from tcnjax.notes import Note, logger, merged, tell
from tcnjax.pipeline.fit import fit_table
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.pipeline.forecast import Forecasting, at_least_one
from tcnjax.pipeline.tables import first_request
from tcnjax.runtime import hosts
from tcnjax.storage.plain import structured, unstructured
from tcnjax.tables.layout import Roster
from tcnjax.tables.opening import open_table
from tcnjax.tables.parted import PartedTable
from tcnjax.tables.whole import WholeTable
from tcnjax.uncertainty.levels import SCORES
from tcnjax.uncertainty.marginals import Marginals
from tcnjax.uncertainty.paths import Copula
from tcnjax.uncertainty.residuals import Residuals

Producer = Callable[[Forecast], tuple[Any, list[Note]]]  # gives a frame, and notes


@dataclass(frozen=True)
class Run:
    """Its arguments."""

    model: Forecaster  # it is fitted on the table, unless it already is
    data: Path | None
    plan: tuple[Path, dict[str, Any]] | None  # with its reading flags
    start: str | None
    output: Path | None
    inputs: Sequence[Path | None] = ()  # the other files that the result depends on
    options: Any = None  # and the other flags
    seed: int | None = None
    reading: dict[str, Any] = field(default_factory=dict)  # where it differs from the model's
    level: Sequence[str] | None = None  # of the hierarchy, in place of the series
    overrides: Any = None  # a table with its reading flags
    prices: Any = None  # the same, or a covariate

    def changed(self, overrides: Any, prices: Any = None) -> "Run":
        """With these overrides and prices."""
        files = (paired(table, {})[0] for table in (overrides, prices) if table)
        inputs = [*self.inputs, *filter(Path.is_file, map(Path, files))]
        return replace(self, overrides=overrides, prices=prices, inputs=inputs)

    def write(
        self,
        produce: Producer,
        plot: Path | None = None,
        check: Callable[[History], list[Note]] | None = None,
    ) -> None:
        """For a table in parts, ``check`` is given its series before the work begins. Without
        one, ``produce`` is tried on a blank forecast."""
        config, fitted, output = (
            self.model._config,
            self.model._state,
            startup.own_file(self.output),
        )
        flags = (
            self.start,
            self.options,
            self.seed,
            self.reading,
            self.plan,
            self.overrides,
            self.prices,
            config.reading.memory,
        )
        inputs = (self.data, self.plan and self.plan[0], *self.inputs)
        with KeptWork(output, inputs, (unstructured(config.portable()), flags)) as kept:
            if fitted:
                table = self.model._open(self.data, self.reading, folder=kept.claim, streamed=True)
            else:
                table = open_table(self.data, first_request(config), kept.claim, streamed=True)
            work = Forecasting(config, table, self.plan, self.start, self.seed, kept.folder)
            planned = work.plan.cut.roster if work.plan.cut else None
            if check and isinstance(table, PartedTable):
                tell(check(table.outline(planned)))
            elif not check and not (fitted and isinstance(table, WholeTable)):
                with hosts.together():
                    self._try(produce, work, planned, output)
            if not fitted:
                fitted = replace(kept.model(partial(fit_table, config, table)), config=config)
            self._write(fitted, work, kept, produce, startup.own_file(plot))

    def _try(
        self, produce: Producer, work: Forecasting, planned: Roster | None, output: Path | None
    ) -> None:
        """Refuse a plan, a span or a number of rows that the real forecast would be refused for."""
        fitted, table = self.model._state, work.table
        series = len(first := work.first(fitted.configured.preprocessor.ids if fitted else ()))
        if isinstance(table, PartedTable):
            series = table.names.isin(planned.names).sum() if planned else table.series
        if self._sheet:
            self._sheet.placed(first, self.model.horizon)
        if self.prices:
            prices_of(first, self._prices)
        if self.level is None:
            rows = len(produce(_blank(first, self.model.horizon))[0])
            check_rows(output, series * rows // jax.process_count())

    def _write(
        self,
        fitted: FittedModel,
        work: Forecasting,
        kept: KeptWork,
        produce: Producer,
        plot: Path | None,
    ) -> None:
        first: list[Forecast] = []  # to plot
        notes: list[Note] = []

        def rows_of(number: int) -> pd.DataFrame:
            work.notes.clear()
            frames = []
            for forecast in work.part(fitted, number):
                forecast = self._final(forecast, work.notes)
                first.extend([forecast] * (plot is not None and not first))
                rows, said = produce(forecast)
                frames.append(as_pandas(rows))
                work.notes.extend(said)
            frame = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
            frame.attrs = {"notes": list(map(unstructured, work.notes))}
            return frame

        def filled(parts: list[Callable[[], pd.DataFrame]]) -> Iterator[pd.DataFrame]:
            for frame in (read() for read in parts):
                notes.extend(structured(frame.attrs.pop("notes", ()), list[Note]))
                if len(frame):
                    yield frame
            tell(merged(notes))

        if done := sum(map(kept.has, work.table.own_parts)):
            logger.info("Going on after %d of %d parts.", done, len(work.table.own_parts))
        numbers = work.each_part(fitted.config.training.progress is not False)
        parts = [kept.part(number, partial(rows_of, number)) for number in numbers]
        write_tables(at_least_one(filled(parts), notes), kept.output)
        if plot:
            again = (self._final(forecast, []) for forecast in work.all(fitted))
            write_figure(next(chain(first * (not done), again)).plot(), plot)

    def _final(self, forecast: Forecast, notes: list[Note]) -> Forecast:
        """Adjusted, in money and summed, as far as that is asked for. It adds to the ``notes``."""
        if self._sheet:
            forecast, said = adjusted(forecast, self._sheet)
            notes += said
        forecast = priced(forecast, self._prices) if self.prices else forecast
        return forecast if self.level is None else forecast.by(self.level)

    @cached_property
    def _sheet(self) -> Overrides | None:
        return self.overrides and Overrides.of(self.overrides, self._spelling)

    @cached_property
    def _prices(self) -> Any:
        return opened(self.prices, self.model._config.covariates, self._spelling)

    @property
    def _spelling(self) -> dict[str, Any]:
        own = self.model._spelling
        return own | {name: x for name, x in self.reading.items() if name in own}


def _blank(history: History, horizon: int) -> Forecast:
    """A forecast of zeros for the first series."""
    marginals = Marginals(np.zeros((1, horizon, len(SCORES)), np.float32), np.zeros(1))
    paths = Copula(marginals, Residuals.none(horizon), np.zeros(1, np.uint32))
    return Forecast("", replace(history.select(np.arange(1)), is_part=True), marginals, paths)
