"""CSV and TSV. Every cell is read as text; what it means is decided later, a column at a time."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise, takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from tcnjax.config import Reading
from tcnjax.errors import InputError
from tcnjax.io.formats.block import SAMPLE_ROWS, footer_size, header_position, is_comment
from tcnjax.io.raw import OTHER_HEADER, RawTable, with_header

FORMULA = r"'*[-=+@\t\r]"  # a spreadsheet would run text that begins so, unless a ' precedes it
_MOST_COMMENTS = 2000  # lines
_LONGEST_VALUE = 200  # lines
_BLANKS = ["", " ", "  ", "\t"]


class _Head(NamedTuple):
    """What the top of a file shows."""

    delimiter: str
    position: int  # of the header, in lines
    header: list[str]
    above: int  # the lines before the first of data
    begin: int  # the same, in bytes
    rows: list[list[str]]  # the first of data


def read_delimited(blocks: Iterable[bytes], reading: Reading) -> Iterator[RawTable]:
    """The rows of each block of UTF-8. The delimiter and the header are found unless given."""
    head, rest = None, b""
    for block, following in pairwise(chain(blocks, [b""])):
        data = rest + block
        end = _last_row_end(data) if following else len(data)
        data, rest = data[:end], data[end:]
        if not data:
            continue
        head = head or _find_head(data, reading)
        yield _read_body(data, head, reading, is_end=not following)
        if not following:
            return
        lines = data.count(b"\n", head.begin) or data.count(b"\r", head.begin)
        head = head._replace(above=head.above + lines, begin=0)


def _last_row_end(data: bytes) -> int:
    """The end of the last line that is not within a quoted value. A lone quote is passed over."""
    newline = b"\n" if b"\n" in data else b"\r"
    last = end = data.rfind(newline) + 1
    quotes = data.count(b'"', 0, end)
    for _ in range(_LONGEST_VALUE):
        if not quotes % 2:
            return end or last
        end, later = data.rfind(newline, 0, end - 1) + 1, end
        quotes -= data.count(b'"', end, later)
    return last


def _find_head(data: bytes, reading: Reading) -> _Head:
    top = takewhile(lambda line: is_comment(line) or not line.strip(), _lines(data))
    skipped = reading.header_row or len(list(islice(top, _MOST_COMMENTS)))
    lines = list(islice(_lines(data), skipped + SAMPLE_ROWS))
    delimiter = {"\\t": "\t", "tab": "\t"}.get(reading.delimiter or "", reading.delimiter)
    if lines and lines[0].lower().startswith("sep=") and len(lines[0].rstrip("\r\n")) == 5:
        delimiter = delimiter or lines[0][4]
    if delimiter is not None and (len(delimiter.encode()) != 1 or delimiter in '\r\n"'):
        raise InputError(f"delimiter must be one ASCII character, not {delimiter!r}.")
    sample = [line for line in lines if not is_comment(line)] or lines
    delimiter = delimiter or max(";\t|,", key=lambda candidate: _evenness(sample, candidate))
    rows = [_fields(line, delimiter) for line in lines]
    position = reading.header_row - 1 if reading.header_row else header_position(rows)
    if position >= len(rows):
        raise InputError(f"header_row is {reading.header_row}, but the file is shorter.")
    records = _records(iter(lines[position:]), delimiter)
    header = next(records)
    above = position + records.line_num
    begin = sum(len(line.encode()) for line in lines[:above])
    return _Head(delimiter, position, header, above, begin, rows[above:])


def _read_body(data: bytes, head: _Head, reading: Reading, is_end: bool) -> RawTable:
    delimiter, position, header, above, begin, rows = head
    end = _end_of_table(data, begin, rows, delimiter) if is_end else len(data)
    body = memoryview(data)[begin:end]
    try:
        cells = _read_even(body, delimiter, len(header))
        cells.index = pd.RangeIndex(above + 1, above + 1 + len(cells))
    except pa.ArrowInvalid:
        cells = _read_uneven(bytes(body), delimiter, len(header), above)
    if b"'" in data and re.search(f"'{FORMULA}".encode(), data):
        cells = cells.astype(object).replace(f"^'(?={FORMULA})", "", regex=True)
        header = [re.sub(f"^'(?={FORMULA})", "", name) for name in header]
    raw = RawTable(with_header(cells, header), "line", from_text=True, delimiter=delimiter)
    if delimiter != "," and not reading.delimiter:
        raw.guess(f"Fields are separated by {delimiter!r}", "delimiter")
    if position and not reading.header_row:
        raw.guess(f"The header is on line {position + 1}", "header_row")
    if len(raw.frame) and data[end:].strip(f'{delimiter} \t\r\n"'.encode()):
        raw.inform("footer", f"Left out the notes below the table, after {raw.where(-1)}")
    return raw


def _end_of_table(data: bytes, begin: int, first_rows: list[list[str]], delimiter: str) -> int:
    """Where the notes below the table begin; never within a quoted value."""
    starts, newline = [len(data)], b"\n" if b"\n" in data else b"\r"

    def from_the_end() -> Iterator[list[str]]:
        while starts[-1] > begin:
            starts.append(max(data.rfind(newline, begin, starts[-1] - 1) + 1, begin))
            yield _fields(data[starts[-1] : starts[-2]].decode(), delimiter)

    size = footer_size(first_rows, from_the_end())
    return next(end for end in starts[size::-1] if not data.count(b'"', end) % 2)


def _lines(data: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")


def _records(lines: object, delimiter: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)  # type: ignore[arg-type]


def _fields(line: str, delimiter: str) -> list[str]:
    cells: list[str] = next(_records([line.replace("\r", "")], delimiter), [])
    return list(map(str.strip, cells))


def _evenness(lines: list[str], delimiter: str) -> int:
    """How many lines ``delimiter`` splits into the same number of fields, two or more."""
    widths = Counter(len(_fields(line, delimiter)) for line in lines)
    several = [count for width, count in widths.items() if width > 1]
    return max(several, default=0) + sum(several)


def _read_even(body: memoryview, delimiter: str, width: int) -> pd.DataFrame:
    """The fast path: every line has as many fields as the header."""
    names = [str(n) for n in range(width)]
    kind = pa.dictionary(pa.int32(), pa.string()) if width < 50 else pa.string()
    quoted = b'"' in body.obj  # type: ignore[operator]
    if quoted and (f'{delimiter} "'.encode() in body.obj or body.obj.count(b'"') % 2):  # type: ignore[operator, attr-defined]
        raise pa.ArrowInvalid("padded or unbalanced quotes")
    table = pyarrow.csv.read_csv(
        pa.BufferReader(pa.py_buffer(body)),
        read_options=pyarrow.csv.ReadOptions(column_names=names, block_size=2**24),
        parse_options=pyarrow.csv.ParseOptions(
            delimiter=delimiter, newlines_in_values=quoted, ignore_empty_lines=False
        ),
        convert_options=pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, kind), strings_can_be_null=True, null_values=_BLANKS
        ),
    )
    return table.to_pandas()


def _read_uneven(body: bytes, delimiter: str, width: int, above: int) -> pd.DataFrame:
    """Pad short lines, and refuse a line with values beyond the header's last column."""
    rows, numbers, last = [], [], above
    records = _records(_lines(body), delimiter)
    for fields in records:
        first, last = last + 1, above + records.line_num
        if any(field.strip() for field in fields[width:]):
            raise InputError(
                f"Line {first} has {len(fields)} fields, but the header has {width}. "
                f"Put quotes around values that contain {delimiter!r}.{OTHER_HEADER}"
            )
        if last > first and body.count(b'"') % 2:
            raise InputError(f"Line {first} opens a quotation mark that is never closed.")
        rows.append([field if field.strip() else None for field in fields[:width]])
        rows[-1] += [None] * (width - len(fields))
        numbers.append(first)
    return pd.DataFrame(np.array(rows, object).reshape(-1, width), index=numbers, dtype=object)
