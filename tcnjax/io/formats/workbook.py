"""Excel workbooks, through calamine."""

import datetime
import re
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from tcnjax.config import Reading, limits
from tcnjax.errors import InputError, listing
from tcnjax.io.formats.block import SAMPLE_ROWS, footer_size, header_position
from tcnjax.io.formats.text import check_unpacked
from tcnjax.io.raw import RawTable, with_header

_ERROR = (
    rb"""<(?:\w+:)?c (?=[^>]*\bt=["']e["'])[^>]*\br=["']([A-Z]+)(\d+)(?s:(?!</c>).)*?v>(#[^<]*)<"""
)
_SLASHED = r"\s*([0-9]{1,2})([-./])([0-9]{1,2})[-./]([0-9]{4}|[0-9]{2})\b"


def read_workbook(path: Path, reading: Reading) -> RawTable:
    """Read the named worksheet, or else the largest that is visible."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    _check_size(path)
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        names = [m.name for m in book.sheets_metadata if m.visible == SheetVisibleEnum.Visible]
        if reading.sheet is not None and reading.sheet not in book.sheet_names:
            raise InputError(f"No sheet {reading.sheet!r} in {path}; it has {listing(names)}.")
        wanted = [reading.sheet] if reading.sheet else names
        sheets = [book.get_sheet_by_name(name, load_merged_cells=False) for name in wanted]
        chosen = max(sheets, key=lambda sheet: sheet.height * sheet.width)
        rows: list[list[Any]] = chosen.to_python(skip_empty_area=False)
    except CalamineError as error:
        raise InputError(f"{path} is not a readable workbook: {error}.") from error
    swapped = _mend_dates(rows, path, chosen.name)
    rows = [list(map(_cell, row)) for row in rows]
    xml = _xml(path, chosen.name)
    errors = re.findall(_ERROR, xml) if re.search(rb"""t=["']e["']""", xml) else ()
    for letters, row, text in errors:
        rows[int(row) - 1][_number(letters) - 1] = text.decode()  # as a CSV file would have it
    top = list(map(_texts, rows[: SAMPLE_ROWS + (reading.header_row or 0)]))
    position = reading.header_row - 1 if reading.header_row else header_position(top)
    if position >= len(rows):
        raise InputError(f"header_row is {reading.header_row}, but the sheet is shorter.")
    end = len(rows) - footer_size(top[position + 1 :], map(_texts, rows[:position:-1]))
    cells = pd.DataFrame(rows, index=range(1, len(rows) + 1), dtype=object)[position + 1 : end]
    frame = with_header(cells.mask(cells == ""), rows[position])
    raw = RawTable(frame.infer_objects(), from_text=True)
    if any(any(_texts(row)) for row in rows[end:]):
        raw.inform("footer", f"Left out the notes below the table, after row {end}")
    if swapped:
        raw.warn(
            "swapped_dates",
            f"Swapped day and month back in {swapped:,} date cells. The other dates are text, so "
            "the spreadsheet took these the wrong way round.",
        )
    if len(sheets) > 1:
        raw.guess(f"Read the largest sheet, {chosen.name!r}, of {listing(names)}", "sheet")
    if position and not reading.header_row:
        raw.guess(f"The header is in row {position + 1}", "header_row")
    return raw


def _texts(row: list[Any]) -> list[str]:
    return [str(cell).strip() for cell in row]


def _cell(value: object) -> object:
    """Whole numbers and dates as text, so that a column of mixed cells is read one way."""
    if isinstance(value, str):
        return value if value.strip() else ""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date(1970, 1, 1), value)
        return str(_cell(value))[11:]
    if isinstance(value, datetime.timedelta):  # such as 24:00
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime.datetime) and not 5000 < value.microsecond < 995_000:
        value = (value + datetime.timedelta(seconds=0.5)).replace(
            microsecond=0
        )  # a fraction of a day drifts
    return value.isoformat() if isinstance(value, datetime.date) else value


def _mend_dates(rows: list[list[Any]], path: Path, sheet: str) -> int:
    """In a column of date cells and dates as text, write the cells as the text is. Returns how
    many cells had day and month swapped, by a spreadsheet that read them in the other order."""
    swapped = 0
    for column, values in enumerate(zip(*rows, strict=True)):
        kinds = set(map(type, values))
        if datetime.time in kinds and re.search(
            rb"""\br=["']%s\d+["'][^>]*>(<[^>]*>[^<]*<[^>]*>)?<(\w+:)?v>-\d""" % _letters(column),
            _xml(path, sheet),
        ):
            raise InputError(
                f"Column {_letters(column).decode()} of {path} has dates before 1900. Excel has "
                "none, and programs that write them differ by a day. Write them as text, or save "
                "as CSV."
            )
        if str not in kinds or not kinds & {datetime.date, datetime.datetime}:
            continue
        cells = [row for row in rows if isinstance(row[column], datetime.date)]
        words = (row[column] for row in rows if isinstance(row[column], str))
        texts = [found for word in words if (found := re.match(_SLASHED, word))]
        first, second = (np.array([int(found[n]) for found in texts]) for n in (1, 3))
        if not texts or (first.max() > 12) == (second.max() > 12):
            continue
        dayfirst = first.max() > 12
        swap = all(row[column].day <= 12 for row in cells) and np.maximum(first, second).min() > 12
        swap = swap and len(texts) >= 0.5 * len(
            cells
        )  # not a few typed by hand; 3 in 5 days are past 12
        order = "%d{0}%m{0}" if dayfirst != bool(swap) else "%m{0}%d{0}"
        form = order.format(texts[0][2]) + ("%Y" if len(texts[0][4]) == 4 else "%y")
        for row in cells:
            row[column] = row[column].strftime(form) + str(_cell(row[column]))[10:].replace(
                "T", " "
            )
        swapped += len(cells) * bool(swap)
    return swapped


def _letters(column: int) -> bytes:
    return (_letters(column // 26 - 1) if column >= 26 else b"") + bytes([65 + column % 26])


def _number(letters: bytes) -> int:
    return sum((letter - 64) * 26**n for n, letter in enumerate(letters[::-1]))


def _xml(path: Path, sheet: str) -> bytes:
    """A worksheet as it is stored, for what calamine does not tell; empty unless it is xlsx."""
    try:
        with zipfile.ZipFile(path) as archive:
            book, links = (
                ElementTree.fromstring(archive.read(f"xl/{name}"))
                for name in ("workbook.xml", "_rels/workbook.xml.rels")
            )
            entry = next(each for each in book.iterfind("{*}sheets/*") if each.get("name") == sheet)
            link = next(value for key, value in entry.items() if key.endswith("}id"))
            target = next(each.get("Target", "") for each in links if each.get("Id") == link)
            return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    except (zipfile.BadZipFile, KeyError, StopIteration, ElementTree.ParseError):
        return b""


def _check_size(path: Path) -> None:
    """Calamine allocates the whole rectangle up to the farthest cell, so look for that first."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        check_unpacked(path, sum(entry.file_size for entry in archive.infolist()))
        for name in archive.namelist():
            if "worksheets/" in name and name.endswith(".xml"):
                cells = re.findall(rb"""\br=["']([A-Z]+)(\d+)["'][^>]*[^/>]>""", archive.read(name))
                letters = max({found[0] for found in cells}, key=lambda x: (len(x), x), default=b"")
                width = _number(letters)
                height = max(map(int, {found[1] for found in cells}), default=0)
                if width * height > limits.SHEET_CELLS:
                    raise InputError(
                        f"A sheet of {path} spans {height:,} rows by {width:,} columns; the limit "
                        f"is {limits.SHEET_CELLS:,} cells. Clear the stray cells far from the "
                        "table."
                    )
