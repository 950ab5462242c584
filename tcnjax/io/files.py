"""Reading the cells of any supported file, folder or frame: at once, or a run of rows at a time."""

import codecs
import csv
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tcnjax.config import Reading, limits
from tcnjax.errors import InputError, listing
from tcnjax.io.budget import Budget, TooLarge, for_cells, for_steps
from tcnjax.io.folders import Folder, named_rows, stacked, with_partitions
from tcnjax.io.formats.archives import read_json, read_tsf
from tcnjax.io.formats.arrow import from_arrow, united, with_plain_columns
from tcnjax.io.formats.delimited import read_delimited
from tcnjax.io.formats.text import text_blocks, unpacked, whole_text
from tcnjax.io.formats.workbook import read_workbook
from tcnjax.io.frames import to_pandas
from tcnjax.io.places import AnyPath, Remote, place_of
from tcnjax.io.raw import RawTable, plain

Source = Any  # a path, or a pandas, polars or Arrow frame
_UNREADABLE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, csv.Error, pa.ArrowException)
_MAGIC = {b"PAR1": "parquet", b"PK\x03\x04": "workbook", b"\xd0\xcf\x11\xe0": "workbook"}
_SAMPLE_BYTES = 2**20  # from which the size of a text's table is judged
_COPIES_OF_TEXT = 2  # that are held while it is parsed
_BYTES_OF_A_CELL = 6  # in text


def read_cells(source: Source, reading: Reading, *, may_be_empty: bool = False) -> RawTable:
    """The whole table. The user's frame is not changed."""
    with on_this_machine(source) as local:
        found = list(runs(local, reading))
    pa.default_memory_pool().release_unused()
    if not (filled := [raw for raw in found if not raw.frame.empty]) and not may_be_empty:
        raise InputError("The table has no rows.")
    return stacked(filled or found[:1] or [RawTable(pd.DataFrame())])


@contextmanager
def on_this_machine(source: Source) -> Iterator[Source]:
    """A copy of a table that is in an object store; any other ``source`` as it is."""
    if not (isinstance(source, AnyPath) and isinstance(place := place_of(source), Remote)):
        yield source
        return
    with place.local_copy() as copy:
        # GluonTS keeps the frequency in a file beside the data, or in the folder above it.
        folders = [(place.parent, copy.parent), (place.parent.parent, copy.parents[1])]
        for there, here in folders * (".json" in place.name):
            if there.key and (metadata := there / "metadata.json").is_file():
                (here / metadata.name).write_bytes(metadata.read())
        yield copy


def runs(
    source: Source, reading: Reading, cells: int | None = None, columns: Sequence[str] = ()
) -> Iterator[RawTable]:
    """The table in runs of about so many ``cells``, or else as few as can be, if it fits in memory.

    Rows are numbered as in the whole table. A column is spelt as among ``columns``, or else as in
    the first file that has it. Of Parquet in runs, only the ``columns`` are read, if any are given.
    """
    spelling = {plain(name): name for name in columns}
    try:
        for raw in _runs(source, reading, cells, {*spelling}):
            alike = Counter(map(plain, raw.frame.columns))
            own = {name: plain(name) for name in raw.frame.columns if alike[plain(name)] == 1}
            names = {name: spelling.setdefault(key, name) for name, key in own.items() if key}
            yield replace(raw, frame=raw.frame.rename(columns=names))
    except _UNREADABLE as error:
        name = source if isinstance(source, AnyPath) else "the table"
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(f"Cannot read {name}: {cause}.") from error


def _runs(
    source: Source, reading: Reading, cells: int | None, wanted: set[str]
) -> Iterator[RawTable]:
    if isinstance(source, AnyPath):
        source = Folder.of(Path(source).expanduser())
    if not isinstance(source, Folder):
        is_read = isinstance(source, RawTable)
        yield from _cut(source.copy() if is_read else tidied(RawTable(to_pandas(source))), cells)
        return
    kinds, above = {file: _kind(file) for file in source.files}, 0
    if cells is None:
        _check_fits(kinds, reading)
    if parquet := [file for file in kinds if kinds[file] == "parquet"]:
        for table in _parquet(source, parquet, cells, wanted):
            yield tidied(from_parquet(table, above))
            above += len(table)
    for file in (file for file in kinds if kinds[file] != "parquet"):
        if source.is_named and not file.stat().st_size:
            continue
        first = above
        for raw in _read_file(file, kinds[file], reading, cells):
            if source.is_named and len(raw.frame):
                raw = named_rows(raw, source, file, first)
                above = raw.frame.index[-1]
            yield tidied(raw)


def _cut(raw: RawTable, cells: int | None) -> Iterator[RawTable]:
    """Runs of a table that has to be opened whole."""
    if cells is None:
        yield raw
        return
    frame, size = raw.frame, max(cells // max(raw.frame.shape[1], 1), 1)
    if frame.index.dtype.kind != "i" or not frame.index.is_monotonic_increasing:
        frame = frame.reset_index(drop=True)
    for first in range(0, len(frame), size):
        yield replace(raw.copy(), frame=frame.iloc[first : first + size])


def _read_file(path: Path, kind: str, reading: Reading, cells: int | None) -> Iterator[RawTable]:
    if kind == "workbook":
        return _cut(read_workbook(path, reading), cells)
    if kind == "delimited" and cells:
        return read_delimited(
            text_blocks(path, reading.encoding, cells * _BYTES_OF_A_CELL), reading
        )
    if not (data := whole_text(path, text_blocks(path, reading.encoding))).strip():
        raise InputError(f"{path} is empty.")
    if (kind := _kind_of_text(data, path)) == "delimited":
        return read_delimited([data], reading)
    text = data.decode()
    return _cut(
        read_json(text, path, reading) if kind == "json" else read_tsf(text, reading), cells
    )


def _parquet(
    folder: Folder, files: list[Path], cells: int | None, wanted: set[str]
) -> Iterator[pa.Table]:
    import pyarrow.parquet as pq

    def whole(file: Path) -> pa.Table:
        with pq.ParquetFile(file) as opened:
            return with_partitions(opened.read(), folder, file)

    if cells is None:
        with ThreadPoolExecutor(4) as pool:
            yield united(list(pool.map(whole, files) if files[1:] else map(whole, files)))
        return
    for file in files:
        # Without reading ahead, which would hold a whole row group or more.
        with pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False) as opened:
            names = opened.schema_arrow.names
            names = [name for name in names if not wanted or plain(name) in wanted] or names[:1]
            size = max(cells // len(names), 1)
            for batch in opened.iter_batches(size, columns=names, use_pandas_metadata=True):
                yield with_partitions(pa.Table.from_batches([batch]), folder, file)


def _kind(path: Path) -> str:
    """From its first bytes: parquet, workbook, json, tsf or delimited. A pipe is not looked at."""
    if not path.is_file():
        return "pipe"
    with path.open("rb") as file:
        magic = _MAGIC.get(file.peek(4)[:4])
        return magic or _kind_of_text(unpacked(file).read(20_000).lstrip(codecs.BOM_UTF8), path)


def _check_fits(kinds: dict[Path, str], reading: Reading) -> None:
    rows, cells, text = np.sum([_size(*each) for each in kinds.items()], 0)
    if "parquet" in kinds.values() and rows > limits.GRID_CELLS:
        raise TooLarge(f"The table has {rows:,.0f} rows; the limit is {limits.GRID_CELLS:,}.")
    Budget.of(reading).check(max(for_cells(cells) + _COPIES_OF_TEXT * text, for_steps(rows)))


def _size(path: Path, kind: str) -> tuple[float, float, float]:
    """The rows, the cells and the bytes of text. A text's are judged from its first lines."""
    if kind == "parquet":
        import pyarrow.parquet as pq

        found = pq.read_metadata(path)
        return found.num_rows, found.num_rows * found.num_columns, 0
    if kind != "delimited":
        return 0, 0, 0
    with path.open("rb") as file:
        head = unpacked(file).read(_SAMPLE_BYTES)
        times = path.stat().st_size / max(file.tell(), 1)
    lines = max(head.count(b"\n"), head.count(b"\r"))
    cells = lines + max(map(head.count, b";\t|,"))
    return times * lines, times * cells, times * len(head)


def tidied(raw: RawTable) -> RawTable:
    """With distinct names of text, and without the columns of lists."""
    frame = raw.frame.rename(columns=lambda name: str(name).strip())
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()].unique()
        raise InputError(f"More than one column is called {listing(twice)}. Rename one.")
    raw.frame, raw.nested = with_plain_columns(frame)
    if raw.nested:
        raw.inform("list_columns", f"Ignored the columns that hold lists: {listing(raw.nested)}.")
    return raw


def _kind_of_text(data: bytes, path: Path) -> str:
    if re.match(rb'\s*(\[\s*)?\{\s*"', data[:1000]):
        return "json"
    is_tsf = ".tsf" in path.suffixes or re.search(rb"^@attribute ", data[:20_000], re.MULTILINE)
    return "tsf" if is_tsf else "delimited"


def from_parquet(table: pa.Table, above: int = 0) -> RawTable:
    """Its rows are numbered from 1, after those ``above`` it."""
    frame = to_pandas(from_arrow(table))
    return RawTable(frame.set_axis(pd.RangeIndex(above + 1, above + len(frame) + 1)))
