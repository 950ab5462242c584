"""Finding the table among titles, comments and legends: the largest regular block of cells."""

import functools
import re
from collections.abc import Iterable, Sequence
from itertools import islice, pairwise

import numpy as np

from tcnjax.errors import InputError
from tcnjax.io.raw import MISSING, TIME_NAMES, plain

Row = Sequence[str]  # trimmed cells; an empty one is ""
SAMPLE_ROWS = 60  # in which the header is looked for, not counting comments
_LONGEST_FOOTER = 200
_NUMBER = "9"


def is_comment(text: str) -> bool:
    """Whether a line, or a row's first cell, begins with ``#``. An order number such as #1001 does
    not count."""
    return bool(re.match(r'"?#(?!\d)', text))


def shape(cell: str) -> str:
    """``9`` for any number. In other cells, each run of digits becomes 9, and each word a."""
    if re.fullmatch(r"[-+−<($€£¥ ]*[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[-)$€£¥ ]*", cell):
        return _NUMBER
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d_]+", "a", cell))


def header_position(rows: Sequence[Row]) -> int:
    """Which of a file's first rows holds the column names."""
    counts = [0 if row and is_comment(row[0]) else sum(map(bool, row)) for row in rows]
    several = np.sort([count for count in counts if count > 1])
    if not len(several):
        if named := [n for n, row in enumerate(rows) if sum(map(bool, row)) > 1]:
            return named[0]
        raise InputError(
            "Found no header with two or more columns. A table needs a time and a value column; "
            "if it has them, pass delimiter (--delimiter) or header_row (--header-row)."
        )
    usual = several[np.searchsorted(several.cumsum(), several.sum() / 2)]  # of the median cell
    wide = [n for n, count in enumerate(counts) if count and count + (not rows[n][0]) >= usual]
    found = _largest_block(rows, counts, wide)
    return _below_details(rows, wide, found) or _with_rows_above(rows, counts, found)


def _is_names(row: Row) -> bool:
    return not any(re.match(r"\W*\d", cell) or cell.lower() in MISSING[1:] for cell in row)


def _largest_block(rows: Sequence[Row], counts: Sequence[int], wide: Sequence[int]) -> int:
    """Its first row. A block begins with a row of other names, after an empty row or a comment."""
    firsts = [wide[0]]
    for n in wide[1:]:
        if not counts[n - 1] and _is_names(rows[n]) and rows[n] != rows[firsts[-1]]:
            firsts.append(n)
    sizes = [sum(counts[first:end]) for first, end in pairwise([*firsts, len(rows)])]
    chosen = firsts[int(np.argmax(sizes))]
    # Units may stand apart from their names.
    return firsts[0] if _names_time(rows[firsts[0]]) and sizes[0] == counts[firsts[0]] else chosen


def _names_time(row: Row) -> bool:
    return _is_names(row) and any(plain(cell) in tier for cell in row[:30] for tier in TIME_NAMES)


def _below_details(rows: Sequence[Row], wide: Sequence[int], first: int) -> int | None:
    """The row that names a time, where pairs such as ``Meter, 123`` stand right above it."""
    if sum(map(bool, rows[first])) != 2 or not rows[first][0] or _names_time(rows[first]):
        return None
    for n in wide[wide.index(first) + 1 :]:
        if re.search(r"\d", rows[n][0]):
            break
        if _names_time(rows[n]) and re.search(r"\d", "".join(rows[min(n + 1, len(rows) - 1)][:1])):
            return n
    return None


def _with_rows_above(rows: Sequence[Row], counts: Sequence[int], found: int) -> int:
    """``found``, unless the names begin in a row above it that is not as full."""
    row, filled = rows[found], [list(map(bool, row)) for row in rows[: found + 2]]
    above = next((n for n in reversed(range(found)) if any(filled[n])), None)
    if above is None:
        return found
    if is_comment(rows[above][0]):  # the last comment may be the header
        return above if sum(filled[above]) >= counts[found] and not _is_names(row) else found

    def lacks_only_times(n: int) -> bool:
        corner = filled[n].index(True) if any(filled[n]) else 0
        return counts[n] + corner >= counts[found] and bool(re.search(r"\d", "".join(row[:corner])))

    top = found
    while top and lacks_only_times(top - 1):
        top -= 1
    # The upper of two levels of names is sparse where its cells are merged.
    names = [cell for cell in row[1:] if cell]
    lower = len(set(names)) < len(names) or (
        counts[found + 1 : found + 2] == [1] and filled[found + 1][0]
    )
    return min(top, found - bool(lower and filled[found - 1][:2] == [False, True]))


def footer_size(first_rows: Sequence[Row], from_the_end: Iterable[Row]) -> int:
    """How many of the last rows are notes, or empty. The ``first_rows`` of data show what is usual.

    A note has no value like those of its columns. After an empty row it may have some.
    """
    sample = [row for row in first_rows if any(row)]
    sample = sample[: (len(sample) + 1) // 2]  # a short table's notes are among its first rows

    @functools.cache
    def shapes(column: int) -> set[str]:
        cells = (row[column] for row in sample if column < len(row))
        return {shape(cell) for cell in cells if cell.lower() not in MISSING}

    def fit(column: int, cell: str) -> int:
        """1 for a value like those of its column, -1 for anything else among such values."""
        own, usual = shape(cell), shapes(column)
        if (_NUMBER in own and own in usual) or (own == _NUMBER and not usual):
            return 1
        return -bool(usual and all(other.startswith(_NUMBER) for other in usual))

    size, doubtful = 0, False
    for count, row in enumerate(islice(from_the_end, _LONGEST_FOOTER), 1):
        cells = [(n, cell) for n, cell in enumerate(row) if cell.lower() not in MISSING]
        fits = [fit(*cell) for cell in cells[:SAMPLE_ROWS]]
        if sum(fits) > 0:
            return size
        lone = len(cells) == 1 and "a" in shape(cells[0][1])
        numeric = 1 in fits or not (lone or _is_names([cell for _, cell in cells]))
        doubtful = any(row) and (doubtful or numeric)
        size = size if doubtful else count
    return 0
