"""The form of a table in parts: its decimal marks, its order of day and month, and its columns of
labels. It is settled once, from examples of the cells of every part."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import pandas as pd

from tcnjax.config import Reading
from tcnjax.errors import InputError
from tcnjax.io.parsing.numbers import is_code, shown_decimals
from tcnjax.io.parsing.times import to_times
from tcnjax.io.raw import RawTable, distinct, is_text, plain
from tcnjax.tables.layout import Parts
from tcnjax.times.grid import Grid

_MOST_SHAPES = 2000  # of a column's cells, from each part


class Form(NamedTuple):
    """What one part might not show by itself."""

    decimals: dict[str, str] | None = None
    dayfirst: bool | None = None
    codes: tuple[str, ...] = ()  # the columns whose digits are labels, such as 007

    @classmethod
    def of(cls, parts: Parts, reading: Reading, grid: Grid | None) -> "Form":
        """Where no cell is text, there is nothing to settle."""
        layout = parts.layout
        columns = layout.blank.frame.drop(columns=list(layout.ids)).items()
        texts = [str(name) for name, column in columns if is_text(column)]
        if not (layout.blank.from_text or {layout.time, layout.target} & {*texts}):
            return cls()
        found = list(parts.each(partial(_examples, texts, layout.time)))
        cells = {name: pd.concat([own[name] for own in found]).drop_duplicates() for name in texts}
        raw = RawTable(cells.pop(str(layout.time), pd.Series()).to_frame("ds"), grid=grid)
        with suppress(InputError):  # a part will name the row, or the columns make a time together
            if len(raw.frame):
                to_times(raw, "ds", reading)
        codes = (name for name in cells if layout.blank.from_text and is_code(cells[name]))
        return cls(shown_decimals(cells), raw.dayfirst, tuple(map(plain, codes)))


def _examples(names: list[str], time: str | None, raw: RawTable) -> dict[str, pd.Series]:
    """Every time; and of the other columns, a cell of each shape, such as 1,999 or 09."""
    found = {}
    for name in names:
        cells = distinct(raw.frame.get(name, pd.Series()))[1]
        shapes = cells.str.replace(r"\B\d", "9", regex=True)
        found[name] = cells if name == time else shapes.drop_duplicates()[:_MOST_SHAPES]
    return found
