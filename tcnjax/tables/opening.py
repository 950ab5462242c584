"""The one way to open a table: as one part if it fits in memory, and otherwise as several."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from tcnjax.data.description import beyond_summary, summary, summary_of
from tcnjax.data.history import History
from tcnjax.errors import InputError
from tcnjax.io.budget import TooLarge, check_forecast_size, machine_memory
from tcnjax.io.files import Source
from tcnjax.io.folders import Folder
from tcnjax.io.frames import is_spark
from tcnjax.io.places import AnyPath
from tcnjax.notes import logger, tell
from tcnjax.progress import Report, progress_bar
from tcnjax.runtime import hosts
from tcnjax.tables.disk import OnDisk
from tcnjax.tables.layout import Parts
from tcnjax.tables.parted import PartedTable
from tcnjax.tables.request import Request
from tcnjax.tables.sharing import AmongHosts, own_files
from tcnjax.tables.spark import InSpark
from tcnjax.tables.whole import WholeTable, read_history

Opened = WholeTable | PartedTable
_SHARE_OF_MACHINE = 0.6  # for work that is as good in parts as whole


def read_whole(source: Source, request: Request) -> History:
    """For work that needs all series at once. Their forecast must fit in memory too."""
    if request.covariates.hierarchy is not None:
        hosts.check_alone()
    with hosts.together():
        history = read_history(source, request)
        check_forecast_size(len(history), request.horizon)
        request.budget.check(request.bytes_for(len(history.y), len(history)))
    if len(set(hosts.gather(history.lengths.sum() + np.nansum(history.y)))) > 1:
        raise InputError("The hosts were given different tables. Give all the same, or one folder.")
    logger.info(summary(history))
    tell(beyond_summary(history))
    return history


def open_table(
    source: Source,
    request: Request,
    folder: Callable[[], Path | None] = lambda: None,
    streamed: bool = False,
) -> Opened:
    """``folder`` is asked where to keep the parts, once there are several; by default they are
    among the temporary files. With ``streamed``, the forecast is not wanted at once."""
    if joint := request.covariates.joint:
        if is_spark(source):
            raise InputError(f"{joint} needs all series at once. Pass the table's toArrow().")
        try:
            return WholeTable(read_whole(source, request), request)
        except TooLarge as error:
            raise TooLarge(f"{joint} needs all series at once. {error}") from None
    if is_spark(source):
        return _in_parts(source, request, lambda _, asked: InSpark.of(source, asked))
    most = min(hosts.gather(machine_memory())) * (_SHARE_OF_MACHINE if streamed else 1)
    request = request.reading_with(memory=f"{most / 1e6:.0f}MB") if most < np.inf else request
    with own_files(source) as own:
        if isinstance(own, Folder):
            cut = partial(OnDisk.of_table, own, folder())
            table = _in_parts(source, request, lambda *given: AmongHosts.of(cut(*given)))
            need = request.bytes_for(table.survey.steps(table.reader.last).sum(), table.series)
            return WholeTable(table.whole(), request) if need <= request.budget.room else table
        try:
            return WholeTable(read_whole(own, request), request)
        except TooLarge as error:
            if isinstance(own, AnyPath) and Path(own).is_fifo():
                remedy = "A pipe cannot be cut into parts. Give a file."
                raise TooLarge(error.cause, remedy) from None
            logger.warning("%s So it is cut into parts, on disk.", error.cause)
        request.budget.warn_if_small()
        return _in_parts(source, request, partial(OnDisk.of_table, own, folder()))


def _in_parts(
    source: Source, request: Request, cut: Callable[[Report, Request], Parts]
) -> PartedTable:
    with progress_bar(request.progress) as report:
        table = PartedTable.of(partial(cut, report), request, source, report)
    pa.default_memory_pool().release_unused()
    logger.info(summary_of(table.empty, table.series, table.survey.times))
    tell(beyond_summary(table.empty))
    return table
