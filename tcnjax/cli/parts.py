"""A command's table of forecasts, written part by part if need be, so that it can go on after a
kill."""

import getpass
import hashlib
import json
import logging
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd

from tcnjax import __version__
from tcnjax.cli import startup
from tcnjax.cli.output import write_figure, write_table, write_tables
from tcnjax.data.history import History
from tcnjax.data.io.drafts import remove
from tcnjax.data.io.remote import Remote
from tcnjax.data.notes import once_each
from tcnjax.errors import InputError, check_whole
from tcnjax.forecaster import Forecaster
from tcnjax.large import opening
from tcnjax.large.forecasting import NONE_LEFT, InParts, outline
from tcnjax.persistence import storage
from tcnjax.pipeline import tables
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.prediction.forecast import Forecast
from tcnjax.runtime import atomic
from tcnjax.training.progress import progress_bar

logger = logging.getLogger("tcnjax")
Producer = Callable[[Forecast], pd.DataFrame]
_OWNER = "command.txt"


@dataclass(frozen=True)
class Run:
    """One command that forecasts a table."""

    model: Forecaster  # it is fitted on the table, unless it already is
    data: Path | None
    plan: Path | None
    start: str | None
    output: Path | None
    inputs: Sequence[Path | None] = ()  # the other files that the result depends on
    options: Any = None  # and the other flags
    seed: int | None = None
    reading: dict[str, Any] | None = None  # where it differs from the model's
    level: Sequence[str] | None = None  # of the hierarchy, in place of the series

    def write(
        self,
        produce: Producer,
        plot: Path | None = None,
        prepare: Callable[[History, bool], Producer] | None = None,
    ) -> None:
        """For a large table, ``prepare`` checks the other inputs against its series, and whether
        all of those will be forecast, before the work begins."""
        config, fitted = self.model._config, self.model._state
        seed = config.training.seed if self.seed is None else self.seed
        check_whole("seed", seed, 0)
        with self._kept_unless_refused():
            if fitted:
                reading = self.reading or {}
                table = opening.to_forecast(fitted, self.data, reading, lambda: self._folder, True)
            else:
                check = partial(tables.check_plan, config, plan=self.plan, start=self.start)
                table = opening.to_fit(config, self.data, lambda: self._folder, True, check)
            if isinstance(table, History):
                return self._write_whole(table, seed, produce, plot)
            parts = InParts(table, self.plan, self.start, seed)
            if prepare:
                whole = not (self.plan or self.start or config.covariates.future)
                produce = prepare(outline(table, parts.planned), whole)
            self._write_parts(fitted or self._fitted_once(parts), parts, produce, plot)

    def _write_whole(
        self, history: History, seed: int, produce: Producer, plot: Path | None
    ) -> None:
        model = self.model
        if model._state is None:
            model._fit_on(history)
        forecast = model._forecast(history, self.plan, self.start, seed)
        tables.warn(forecast.notes)
        forecast = forecast if self.level is None else forecast.by(self.level)
        write_table(produce(forecast), startup.own_file(self.output))
        if path := startup.own_file(plot):
            write_figure(forecast.plot(), path)

    def _fitted_once(self, parts: InParts) -> FittedModel:
        config, saved = self.model._config, self._folder / "model"
        if not saved.exists():
            parts.check_plan()
            self.model._fit_on(parts.table).save(saved)
        return replace(storage.load(saved), config=config)

    def _write_parts(
        self, fitted: FittedModel, parts: InParts, produce: Producer, plot: Path | None
    ) -> None:
        files = [self._folder / f"part-{number}.parquet" for number in range(len(parts))]
        if done := sum(file.exists() for file in files):
            logger.info("Going on after %d of %d parts.", done, len(files))
        with progress_bar(self.model._config.training.progress is not False) as report:
            for number, file in enumerate(files):
                if not file.exists():
                    parts.notes.clear()
                    frames = [produce(forecast) for forecast in parts.part(fitted, number)]
                    frame = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
                    frame.attrs = {"notes": parts.notes}
                    with atomic.new_file(file) as draft:
                        frame.to_parquet(draft, index=False)
                report("Forecasting the parts", (number + 1) / len(files))
        notes: list[str] = []

        def finished() -> Iterator[pd.DataFrame]:
            found = False
            for frame in map(pd.read_parquet, files):
                notes.extend(frame.attrs.pop("notes", ()))
                if len(frame):
                    found = True
                    yield frame
            if not found:
                raise InputError(NONE_LEFT)

        write_tables(finished(), self.output)
        tables.warn(once_each(notes))
        if plot:
            write_figure(next(parts.all(fitted)).plot(), plot)

    @contextmanager
    def _kept_unless_refused(self) -> Iterator[None]:
        """After a failure or an interrupt, the same command can use the folder."""
        try:
            yield
        except InputError:
            self._tidy()
            raise
        self._tidy()

    def _tidy(self) -> None:
        if "_folder" in vars(self):
            remove(self._folder)

    @cached_property
    def _folder(self) -> Path:
        """Beside the output, or among the temporary files. Another command's work is removed."""
        files = map(_version, (self.data, self.plan, *self.inputs))
        settings = (storage.config_to_json(self.model._config), self.model._config.reading.memory)
        flags = (self.start, self.options, self.seed, self.reading, self.output)
        text = json.dumps([__version__, *files, settings, flags], default=str)
        identity, output = hashlib.sha256(text.encode()).hexdigest(), self.output
        if output and str(output) != "-" and not Remote.of(output) and not _is_device(output):
            folder = output.with_name(f".{output.name}.parts")
        else:
            folder = Path(tempfile.gettempdir(), f"tcnjax-{getpass.getuser()}-{identity[:16]}")
        owner = folder / _OWNER
        if folder.exists() and not owner.is_file() and any(folder.iterdir()):
            raise InputError(f"{folder} is needed for the parts, and holds other files. Move it.")
        if not owner.is_file() or owner.read_text() != identity:
            remove(folder)
            folder.mkdir(mode=0o700)
            owner.write_text(identity)
        return folder


def _is_device(path: Path) -> bool:
    return path.exists() and not path.is_file()


def _version(path: Path | None) -> Any:
    """What changes when a file, or any in a folder, is written again."""
    if path is None:
        return None
    if remote := Remote.of(path):
        return str(remote), remote.version()
    files = sorted(path.expanduser().rglob("*")) or [path.expanduser()]
    return [(f.resolve(), f.stat().st_size, f.stat().st_mtime_ns) for f in files if f.is_file()]
