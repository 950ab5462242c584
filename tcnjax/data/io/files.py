"""Opening any supported file or frame as a ``RawTable``."""

import codecs
import csv
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tcnjax.config import Reading, limits
from tcnjax.data.budget import Budget, TooLarge, for_cells, for_steps
from tcnjax.data.frames import is_spark
from tcnjax.data.io.archives import read_json, read_tsf
from tcnjax.data.io.delimited import read_delimited
from tcnjax.data.io.folders import Folder, named_rows, stacked, with_partitions
from tcnjax.data.io.raw import RawTable, is_text, one_level
from tcnjax.data.io.remote import local_copy
from tcnjax.data.io.text import read_text, unpacked
from tcnjax.data.io.types import from_arrow, united, with_plain_columns
from tcnjax.data.io.workbook import read_workbook
from tcnjax.errors import InputError, listing

Source = Any  # a path, or a pandas, polars or Arrow frame
_UNREADABLE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, csv.Error, pa.ArrowException)
_MAGIC = {b"PAR1": "parquet", b"PK\x03\x04": "workbook", b"\xd0\xcf\x11\xe0": "workbook"}
_SAMPLE_BYTES, _COPIES_OF_TEXT = 2**20, 2


def open_table(source: Source, reading: Reading, *, may_be_empty: bool = False) -> RawTable:
    """Read a file, a folder or a frame. The user's frame is not changed."""
    if isinstance(source, RawTable):
        return source.copy()
    with reading_errors(source):
        if isinstance(source, str | os.PathLike):
            with local_table(source) as path:
                raw = _read_files(
                    Folder.of(path := Path(path).expanduser()), reading, path.is_dir()
                )
        elif isinstance(source, Folder):
            raw = _read_files(source, reading, named=True)
        elif isinstance(source, list) and source and all(isinstance(p, Path) for p in source):
            raw = _read_files(Folder(Path(source[0].anchor), source), reading, named=True)
        else:
            raw = RawTable(_to_pandas(source))
    if raw.frame.empty and not may_be_empty:
        raise InputError("The table has no rows.")
    return tidied(raw)


def local_table(source: Source) -> AbstractContextManager[Source]:
    """A copy of a table that is in an object store; any other ``source`` as it is."""
    is_json = isinstance(source, str | os.PathLike) and ".json" in str(source)
    return local_copy(source, ["metadata.json"] * is_json)


@contextmanager
def reading_errors(source: Source) -> Iterator[None]:
    """Let a file that cannot be read be bad input."""
    try:
        yield
    except _UNREADABLE as error:
        name = source if isinstance(source, str | os.PathLike) else "the table"
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(f"Cannot read {name}: {cause}.") from error


def tidied(raw: RawTable) -> RawTable:
    """With distinct names of text, and without the columns of lists."""
    frame = raw.frame.rename(columns=lambda name: str(name).strip())
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()].unique()
        raise InputError(f"More than one column is called {listing(twice)}. Rename one.")
    raw.frame, raw.nested = with_plain_columns(frame)
    if raw.nested:
        raw.remarks.append(f"Ignored the columns that hold lists: {listing(raw.nested)}.")
    return raw


def kind_of(path: Path) -> str:
    """From its first bytes: parquet, workbook, json, tsf or delimited. A pipe is not looked at."""
    if not path.is_file():
        return "pipe"
    with path.open("rb") as file:
        magic = file.read(4)
    if magic in _MAGIC:
        return _MAGIC[magic]
    with unpacked(path) as file:
        return _kind_of_text(file.read(20_000).removeprefix(codecs.BOM_UTF8), path)


def _kind_of_text(data: bytes, path: Path) -> str:
    if re.match(rb'\s*(\[\s*)?\{\s*"', data[:1000]):
        return "json"
    is_tsf = ".tsf" in path.suffixes or re.search(rb"^@attribute ", data[:20_000], re.MULTILINE)
    return "tsf" if is_tsf else "delimited"


def from_parquet(table: pa.Table, above: int = 0) -> RawTable:
    """Its rows are numbered from 1, after those ``above`` it."""
    frame = _to_pandas(from_arrow(table))
    return RawTable(frame.set_axis(pd.RangeIndex(above + 1, above + len(frame) + 1)))


def _to_pandas(source: Source) -> pd.DataFrame:
    if isinstance(source, pd.Series):
        source = source.to_frame(source.name or "y")
    if isinstance(source, pd.DataFrame):
        flat = one_level(source) if isinstance(source.columns, pd.MultiIndex) else source
        return _with_index_as_columns(flat)
    if is_spark(source):
        raise InputError(
            "Only fit and predict take a Spark DataFrame, and a plan only beside one. Pass its "
            "toArrow(), if that fits in memory."
        )
    if hasattr(source, "collect"):
        source = source.collect()
    if hasattr(source, "to_arrow"):
        source = source.to_arrow()
    if not hasattr(source, "__arrow_c_stream__"):
        kind = type(source).__name__
        raise InputError(f"Expected a path, or a pandas, polars or Arrow frame, not {kind}.")
    return _to_pandas(from_arrow(pa.table(source)))


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """A level without a name counts if it holds dates, or the ids that no column holds."""
    index, names = frame.index, dict[int, object]()
    if isinstance(index, pd.RangeIndex) and index.name is None:
        return frame
    kinds = [level.inferred_type for level in getattr(index, "levels", [index])]
    dated = [kind.startswith(("date", "period")) for kind in kinds]
    labelled = any(is_text(column) for _, column in frame.iloc[:0].items())
    for level, name in enumerate(index.names):
        if name is None and dated[level]:
            name = "ds"
        elif name is None and not labelled and (kinds[level] == "string" or any(dated)):
            repeats = index.get_level_values(level).has_duplicates  # unlike row numbers
            name = f"level_{level}_id" if repeats or kinds[level] == "string" else None
        if name is not None and name not in (*frame.columns, *names.values()):
            names[level] = name
    if not names:
        return frame
    frame = frame.rename_axis([names.get(level) for level in range(index.nlevels)])
    return frame.reset_index(list(names.values())).reset_index(drop=True)


def _read_files(folder: Folder, reading: Reading, named: bool) -> RawTable:
    """With ``named``, a message names the file of a line."""
    kinds = list(map(kind_of, folder.files))
    rows, cells, text = np.sum(list(map(_size, folder.files, kinds)), 0)
    if "parquet" in kinds and rows > limits.GRID_CELLS:
        raise TooLarge(f"The table has {rows:,.0f} rows; the limit is {limits.GRID_CELLS:,}.")
    Budget.of(reading).check(max(for_cells(cells) + _COPIES_OF_TEXT * text, for_steps(rows)))
    if "parquet" in kinds:
        return _read_parquet(folder)
    if not named:
        return _read_other(folder.files[0], kinds[0], reading)
    parts, above = [], 0
    for file, kind in zip(folder.files, kinds, strict=True):
        if file.stat().st_size and len((raw := _read_other(file, kind, reading)).frame):
            parts.append(named_rows(raw, folder, file, above))
            above = parts[-1].frame.index[-1]
    return stacked(parts) if parts else RawTable(pd.DataFrame())


def _size(file: Path, kind: str) -> tuple[float, float, float]:
    """The rows, the cells and the bytes of text. A text's are judged from its first lines."""
    if kind == "parquet":
        import pyarrow.parquet as pq

        found = pq.read_metadata(file)
        return found.num_rows, found.num_rows * found.num_columns, 0
    if kind != "delimited":
        return 0, 0, 0
    with unpacked(file) as opened:
        head, share = opened.read(_SAMPLE_BYTES), getattr(opened, "fileobj", opened).tell()
    times = file.stat().st_size / max(share, 1)
    lines = max(head.count(b"\n"), head.count(b"\r"))
    cells = lines + max(map(head.count, b";\t|,"))
    return times * lines, times * cells, times * len(head)


def _read_other(path: Path, kind: str, reading: Reading) -> RawTable:
    if kind == "workbook":
        return read_workbook(path, reading)
    data, guessed = read_text(path, reading.encoding)
    if not data.strip():
        raise InputError(f"{path} is empty.")
    if (kind := _kind_of_text(data, path)) == "json":
        raw = read_json(data.decode(), path, reading)
    else:
        raw = read_tsf(data.decode(), reading) if kind == "tsf" else read_delimited(data, reading)
    if guessed:
        raw.guess(f"The text is {guessed}", "encoding")
    return raw


def _read_parquet(folder: Folder) -> RawTable:
    """The files' columns are united."""
    import pyarrow.parquet as pq

    def read(file: Path) -> pa.Table:
        with pq.ParquetFile(file) as opened:
            return with_partitions(opened.read(), folder, file)

    with ThreadPoolExecutor(4) as pool:
        files = folder.files
        raw = from_parquet(united(list(pool.map(read, files) if files[1:] else map(read, files))))
    pa.default_memory_pool().release_unused()
    return raw
