"""A table that is too large for memory, a run of rows at a time."""

import os
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa

from tcnjax.config import Reading
from tcnjax.data.io.delimited import delimited_chunks
from tcnjax.data.io.files import Source, from_parquet, kind_of, open_table, reading_errors, tidied
from tcnjax.data.io.folders import Folder, named_rows, with_partitions
from tcnjax.data.io.raw import RawTable
from tcnjax.data.io.text import text_blocks

_BYTES_OF_A_CELL = 6  # in text


def chunks(
    source: Source, reading: Reading, cells: int, columns: Collection[str] | None = None
) -> Iterator[RawTable]:
    """Runs of about so many ``cells``. Of Parquet, only the ``columns`` are read.

    Rows are numbered as in the whole table. A frame, a workbook or JSON is opened whole.
    """
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    with reading_errors(source):
        if path is None or not (path.is_dir() or kind_of(path) in ("parquet", "delimited")):
            whole = open_table(source, replace(reading, memory=None))
            if whole.frame.index.dtype.kind != "i" or not whole.frame.index.is_monotonic_increasing:
                whole.frame = whole.frame.reset_index(drop=True)
            size = max(cells // whole.frame.shape[1], 1)
            for first in range(0, len(whole.frame), size):
                yield replace(whole.copy(), frame=whole.frame.iloc[first : first + size])
            return
        folder, above = Folder.of(path), 0
        for file in folder.files:
            last = 0
            if kind_of(file) == "parquet":
                for table in _parquet(file, cells, columns):
                    yield tidied(from_parquet(with_partitions(table, folder, file), above + last))
                    last += len(table)
            else:
                blocks = text_blocks(file, reading.encoding, cells * _BYTES_OF_A_CELL)
                for raw in delimited_chunks(blocks, reading):
                    last = raw.frame.index[-1] if len(raw.frame) else last
                    yield tidied(named_rows(raw, folder, file, above) if path.is_dir() else raw)
            above += last


def _parquet(file: Path, cells: int, columns: Collection[str] | None) -> Iterator[pa.Table]:
    """Without reading ahead, which would hold a whole row group or more."""
    import pyarrow.parquet as pq

    with pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False) as opened:
        names = opened.schema_arrow.names
        wanted = [name for name in names if columns is None or name.strip() in columns] or names[:1]
        size = max(cells // len(wanted), 1)
        for batch in opened.iter_batches(size, columns=wanted, use_pandas_metadata=True):
            yield pa.Table.from_batches([batch])


def joined_rows(parts: list[RawTable]) -> RawTable:
    """Runs of one table as one, in the order of their places in it."""
    frame = pd.concat([part.frame for part in parts]).sort_index(kind="stable")
    return replace(parts[0].copy(), frame=frame)
