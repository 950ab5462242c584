"""A table as one history if it fits in memory, and otherwise as parts."""

import logging
import os
import tempfile
import weakref
import zlib
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import pyarrow as pa

from tcnjax.config import FitConfig, Reading, filled
from tcnjax.data.budget import Budget, TooLarge, machine_memory
from tcnjax.data.frames import FrameKind, is_spark
from tcnjax.data.history import History
from tcnjax.data.io.chunks import chunks
from tcnjax.data.io.drafts import remove
from tcnjax.data.io.files import Source, local_table
from tcnjax.data.io.raw import RawTable
from tcnjax.data.notes import summary_of
from tcnjax.data.parts.disk import OnDisk
from tcnjax.data.parts.layout import Layout
from tcnjax.data.parts.table import LargeTable, Report, Request
from tcnjax.errors import InputError
from tcnjax.large.spark import InSpark
from tcnjax.pipeline import tables
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.training.progress import progress_bar

logger = logging.getLogger("tcnjax")
Opened = History | LargeTable[Any]
Place = Callable[[], Path]  # gives the folder for the parts, once they are needed
_SHARE_OF_MACHINE = 0.6  # for work that is as good in parts as whole


class Scratch:
    """A temporary folder that lasts as long as this does."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="tcnjax-"))
        weakref.finalize(self, remove, self.path)


def to_fit(
    config: FitConfig,
    data: Source,
    place: Place | None = None,
    streamed: bool = False,
    check: tables.Check = None,
) -> Opened:
    """A table to fit on. With ``streamed``, the history is not wanted afterwards. ``check`` may
    refuse one that is read whole."""
    request = Request(config.reading, config.covariates, config.horizon)
    return _open(data, request, config.training.progress, place, streamed, check)


def to_forecast(
    fitted: FittedModel,
    data: Source,
    changes: dict[str, Any],
    place: Place | None = None,
    streamed: bool = False,
) -> Opened:
    """Another table for a model. With ``streamed``, its forecast is not wanted at once."""
    config, reading = fitted.config, tables.reading_for(fitted, changes)
    if data is None:
        return fitted.table
    request = Request(reading, config.covariates, config.horizon, fitted.history)
    return _open(data, request, config.training.progress, place, streamed)


def _open(
    data: Source,
    request: Request,
    progress: bool | None,
    place: Place | None,
    streamed: bool,
    check: tables.Check = None,
) -> Opened:
    def whole(source: Source) -> History:
        settings = (request.reading, request.covariates, request.horizon, request.like)
        return tables.read_whole(source, *settings, check)

    if request.covariates.hierarchy is not None:
        if is_spark(data):
            raise InputError("A hierarchy needs all series at once. Pass the table's toArrow().")
        try:
            return whole(data)
        except TooLarge as error:
            raise TooLarge(f"A hierarchy needs all series at once. {error}") from None
    if is_spark(data):
        return _large(partial(InSpark.of, data), request, lambda _: FrameKind(), progress)
    if jax.process_count() > 1:
        return whole(data)
    if streamed and (most := _SHARE_OF_MACHINE * machine_memory() / 1e6) < float("inf"):
        reading = filled(request.reading, Reading(memory=f"{most:.0f}MB"))
        request = replace(request, reading=reading)
    with local_table(data) as local:
        try:
            return whole(local)
        except TooLarge as error:
            if isinstance(local, str | os.PathLike) and Path(local).is_fifo():
                raise TooLarge(
                    error.cause, "A pipe cannot be cut into parts. Give a file."
                ) from None
            logger.warning("%s So it is cut into parts, on disk.", error.cause)
        Budget.of(request.reading).warn_if_small()
        scratch = None if place else Scratch()
        folder = scratch.path if scratch else place()  # type: ignore[misc]
        cut = partial(_on_disk, local, folder, scratch)
        return _large(cut, request, partial(FrameKind.of, data), progress)


def _large(
    cut: Callable[[Request, Report], Any],
    request: Request,
    kind: Callable[[str], FrameKind],
    progress: bool | None,
) -> LargeTable[Any]:
    with progress_bar(progress) as report:
        table = LargeTable.of(lambda asked: cut(asked, report), request, kind, report)
    pa.default_memory_pool().release_unused()
    logger.info(summary_of(table.empty, table.series, table.survey.times))
    tables.warn(table.empty.source.remarks)
    return table


def chunks_of(
    source: Source, reading: Reading, budget: Budget
) -> Callable[..., Iterator[RawTable]]:
    """What reads ``source`` anew at each call, in runs that fit the budget."""

    def read(columns: Collection[str] | None = None) -> Iterator[RawTable]:
        return (raw for raw in chunks(source, reading, budget.chunk, columns) if len(raw.frame))

    return read


def _on_disk(
    source: Source, folder: Path, owner: object, request: Request, report: Report
) -> OnDisk:
    read = chunks_of(source, request.reading, Budget.of(request.reading))
    layout = Layout.of(next(read()), request.reading, request.covariates, request.like)
    own = folder / f"rows-{zlib.crc32(repr(layout.ids).encode()):08x}"
    told = partial(report, "Regrouping the rows")
    return replace(OnDisk.of(read, layout, partial(request.roster, layout), own, told), owner=owner)
