"""Tables and figures to files, whole or not at all."""

import gzip
import io
import re
import sys
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tcnjax.errors import InputError, listing
from tcnjax.io.formats.delimited import FORMULA
from tcnjax.io.places import new_file, place_of
from tcnjax.io.raw import is_text

TABLES = (".csv", ".tsv", ".txt", ".gz", ".parquet", ".pq", ".xlsx", "")
FIGURES = (".png", ".svg", ".pdf")
PAGES = (".html", ".htm")
_SHEET_ROWS = 1_048_575


def check_outputs(
    inputs: Iterable[Path | None], *outputs: tuple[Path | None, tuple[str, ...]]
) -> None:
    """Refuse, before any work, a path that cannot be written or that would replace an input."""
    taken = [path.resolve() for path in inputs if path]
    for path, suffixes in outputs:
        if path is None or str(path) == "-":
            continue
        place_of(path).check_file()
        if path.suffix.lower() not in suffixes:
            raise InputError(f"{path} must end in one of {listing(filter(None, suffixes))}.")
        if path.resolve() in taken:
            raise InputError(f"{path} is already an input or an output. Write to another file.")
        taken.append(path.resolve())


def write_table(frame: Any, path: Path | None) -> None:
    """In the format that the suffix names; with no path, CSV on standard output."""
    write_tables([as_pandas(frame)], path)


def as_pandas(frame: Any) -> pd.DataFrame:
    """A model that was fitted on a polars frame gives polars ones."""
    return frame if isinstance(frame, pd.DataFrame) else frame.to_pandas()


def write_tables(frames: Iterable[pd.DataFrame], path: Path | None) -> None:
    """The same, for the rows of several frames, of which only one is held at a time."""
    if path is None or str(path) == "-":
        for number, frame in enumerate(map(_for_text, frames)):
            frame.to_csv(sys.stdout, index=False, header=not number, lineterminator="\n")
        return
    mark = "\t" if ".tsv" in [suffix.lower() for suffix in path.suffixes] else ","
    with new_file(path) as draft:
        if path.suffix.lower() in (".parquet", ".pq"):
            _write_parquet(frames, draft)
        elif path.suffix.lower() == ".xlsx":
            _write_workbook(frames, draft)
        else:
            opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
            with opener(draft, "wt", encoding="utf-8", newline="") as file:
                for number, frame in enumerate(map(_for_text, frames)):
                    frame.to_csv(file, index=False, header=not number, sep=mark)


def _write_parquet(frames: Iterable[pd.DataFrame], path: Path) -> None:
    import pyarrow.parquet as pq

    tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in frames)
    first = next(tables)
    schema = first.schema
    for number, field in enumerate(schema):  # a later frame may have more categories
        if pa.types.is_dictionary(field.type):
            wide = pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered)
            schema = schema.set(number, field.with_type(wide))
    with path.open("wb") as file, pq.ParquetWriter(file, schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(schema))


def print_scores(frame: pd.DataFrame) -> None:
    """With the index as columns, and four decimals."""
    print(frame.reset_index().to_string(index=False, float_format="{:.4f}".format))


def write_figure(figure: Any, path: Path) -> None:
    """In the format that the suffix names."""
    with new_file(path) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower())


def _for_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Without the digits beyond float32, which are noise, and with no text that is a formula."""
    numbers = frame.select_dtypes("float64")
    names = numbers.filter(regex=r"^(mean$|q0\.|expected_|shortage_before$)").columns
    frame = frame.astype(dict.fromkeys(names, "float32"))
    for name in [name for name, column in frame.items() if is_text(column)]:
        codes, cells = pd.factorize(frame[name])
        frame[name] = np.array([*map(_guarded, cells), None], object)[codes]
    return frame.rename(columns=_guarded)


def _guarded(cell: object) -> object:
    """A spreadsheet shows text that follows a ' as it is. Our reader takes the ' off again."""
    runs = isinstance(cell, str) and re.match(FORMULA, cell) and not re.fullmatch(r"-\d*", cell)
    return f"'{cell}" if runs else cell


def check_rows(path: Path | None, rows: int) -> None:
    """Refuse more rows than the file can hold."""
    if path and path.suffix.lower() == ".xlsx" and rows > _SHEET_ROWS:
        raise InputError(
            f"A worksheet holds {_SHEET_ROWS:,} rows, not {rows:,}. Write .csv or .parquet."
        )


def _write_workbook(frames: Iterable[pd.DataFrame], path: Path) -> None:
    """Text stays text. So do what a cell cannot hold: long ids, and times with a zone."""
    kept, rows = [], 0
    for frame in frames:
        rows += len(frame)
        kept += [frame] * (rows <= _SHEET_ROWS)
    check_rows(path, rows)
    frame = pd.concat(kept)
    long = [name for name in frame.select_dtypes("integer") if frame[name].abs().max() >= 10**15]
    frame = frame.astype(dict.fromkeys([*long, *frame.select_dtypes("datetimetz")], str))
    plain = {"strings_to_formulas": False, "strings_to_urls": False, "strings_to_numbers": False}
    content, options = io.BytesIO(), {"options": {**plain, "in_memory": True}}
    with pd.ExcelWriter(content, engine="xlsxwriter", engine_kwargs=options) as writer:
        sheet = writer.book.add_worksheet("forecast")
        sheet.add_write_handler(
            str, lambda own, *cell: own.write_string(*cell) if cell[2] else None
        )
        frame.to_excel(writer, sheet_name="forecast", index=False)
    path.write_bytes(content.getvalue())  # so that a full disk is a plain OSError
