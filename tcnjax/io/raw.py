"""A table as it came from its source, before the meaning of its columns is known."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from tcnjax.errors import InputError, listing
from tcnjax.notes import Note, info, warning
from tcnjax.times.grid import Grid

OTHER_HEADER = " If the table begins on another row, pass header_row (--header-row)."
_NOT_PLAIN = re.compile(r"[\W_]+")
TARGET_NAMES = (
    "y", "target", "value", "values", "sales", "unitsales", "demand", "quantity", "qty", "units",
    "unitssold", "sold", "load", "count", "volume", "revenue", "amount", "orders", "consumption",
    "views", "visits", "traffic",
)  # fmt: skip
TIME_NAMES = (  # in falling order of certainty
    ("ds",),
    ("date", "timestamp", "datetime", "time", "datum", "fecha"),
    ("period", "step", "t", "day", "week", "month", "quarter", "year", "timeidx", "yearmonth"),
)
MISSING = (
    "", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", "–", "—", "?", ".",
    ":", "..", "...", "…", "n.a.",  # as statistical offices write it
)  # fmt: skip


def plain(name: object) -> str:
    """A column name without case, spaces or punctuation."""
    return _NOT_PLAIN.sub("", str(name)).casefold()


def is_text(column: pd.Series) -> bool:
    """Whether a column holds strings or other objects, rather than numbers or dates."""
    dtype = column.cat.categories.dtype if column.dtype == "category" else column.dtype
    return pd.api.types.is_object_dtype(dtype) or pd.api.types.is_string_dtype(dtype)


def distinct(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Codes (-1 for an empty cell) and the distinct values as trimmed text, to parse each once."""
    try:
        codes, values = pd.factorize(column)
    except TypeError as error:
        raise InputError(f"Column {column.name!r} holds lists, not single values.") from error
    return codes, pd.Series(np.asarray(values, object)).astype("string").str.strip()


@dataclass
class RawTable:
    """Cells, and what their source said about them.

    The frame's index gives each row's place in the source, and ``place`` the word for it.
    ``notes`` collects what was guessed or left out while reading. ``grid`` is the time step, where
    an earlier table or the form of the times has settled it.
    """

    frame: pd.DataFrame
    place: str = "row"
    from_text: bool = False
    delimiter: str | None = None
    freq: str | None = None
    dayfirst: bool | None = None
    notes: list[Note] = field(default_factory=list)
    grid: Grid | None = None
    is_series: bool = True  # whether its times lie on a grid; dates of deliveries do not
    ends_at_24: bool = False  # whether its clock goes up to 24:00, and has no 00:00
    within_days: bool = False  # whether the times differ in their time of day
    other_times: pd.Series | None = None  # of rows that are not here; they show a log's span
    whole_periods: range = range(0)  # the ticks of a log that are known to be no part periods
    nested: Sequence[str] = ()  # the columns of lists, which the frame does not have
    files: dict[int, str] = field(default_factory=dict)  # of a folder, by the lines above each
    decimals: dict[str, str] | None = None  # of a part: what `shown_decimals` finds in the whole
    is_part: bool = False  # whether it holds only some series of a table

    def copy(self) -> "RawTable":
        """One that can be read without changing this one."""
        return replace(self, notes=[*self.notes])

    def where(self, position: int) -> str:
        """Name a row for a message."""
        at = self.frame.index[position]
        if self.files:
            line = at[0] if isinstance(at, tuple) else at
            if above := [first for first in self.files if first < line]:
                return f"line {line - max(above)} of {self.files[max(above)]}"
        if self.place != "row" or self.from_text:
            at = f"{at[0]}, column {at[1]!r}," if isinstance(at, tuple) else at
        return f"{self.place} {at}"

    def guess(self, what: str, option: str) -> None:
        """Record a guess, with the option that overrides it."""
        self.inform("guess", f"{what} (override: {option})", option)

    def inform(self, kind: str, text: str, subject: str = "") -> None:
        """Record a routine note."""
        self.notes.append(info(kind, text, subject))

    def warn(self, kind: str, text: str, subject: str = "") -> None:
        """Record that values were left out or changed."""
        self.notes.append(warning(kind, text, subject))

    def known_grid(self, freq: str | None) -> Grid | None:
        """That of an earlier table or of the times' form, or else that of ``freq``."""
        return self.grid or (Grid.parse(freq) if freq else None)

    def find(self, name: str) -> str | None:
        """The column called ``name``, allowing for case and padding."""
        columns = list(self.frame.columns)
        alike = [column for column in columns if plain(column) == plain(name)]
        return name if name in columns else alike[0] if len(alike) == 1 else None

    def need(self, name: str, role: str) -> str:
        """As ``find``, refusing if there is none."""
        found = self.find(name)
        if found is None and plain(name) in map(plain, self.nested):
            raise InputError(f"The {role} column {name!r} holds lists, not single values.")
        if found is None:
            raise InputError(
                f"The {role} column {name!r} is missing. The columns are "
                f"{listing(self.frame.columns, 20)}.{self.other_header}"
            )
        return found

    @property
    def other_header(self) -> str:
        """The remedy for a refusal that a wrong header would explain."""
        return OTHER_HEADER * self.from_text


def with_header(cells: pd.DataFrame, header: Sequence[object]) -> pd.DataFrame:
    """Name the columns; drop the empty rows, and the columns with neither name nor value."""
    names = [str(name).strip() for name in header]
    names += [""] * (cells.shape[1] - len(names))
    if (two_levels := _with_two_headers(cells, names)) is not None:
        return two_levels
    filled = cells.notna()
    keep = np.array([bool(name) for name in names]) | filled.any().to_numpy()
    cells = cells.set_axis([name or f"column {n + 1}" for n, name in enumerate(names)], axis=1)
    return cells.loc[filled.any(axis=1).to_numpy(), keep]


def _with_two_headers(cells: pd.DataFrame, upper: list[str]) -> pd.DataFrame | None:
    """The cells under two levels of names, if the names repeat and the next row has the rest."""
    if len(cells) < 3 or len(set(upper[1:]) - {""}) in (0, len(upper) - 1):
        return None
    first, second = (cells.iloc[row].astype("string").fillna("").str.strip() for row in (0, 1))
    named = (second.iloc[1:] == "").all()  # pandas gives the time column's name a row of its own
    numbers = first.str.fullmatch(r"[-+.,0-9 ]*"), second.str.fullmatch(r"[-+.,0-9 ]*")
    if (first.iloc[1:] == "").any() or not (
        named or (not numbers[0].iloc[1:].any() and numbers[1].iloc[1:].all())
    ):
        return None
    time = second.iloc[0] if named else first.iloc[0] or upper[0]
    merged = pd.Series(upper[1:]).replace("", None).ffill().fillna("")  # cells that span columns
    levels = pd.MultiIndex.from_arrays([[time or "ds", *merged], ["", *first.iloc[1:]]])
    return one_level(cells.iloc[1 + named :].dropna(how="all").set_axis(levels, axis=1))


def one_level(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame with several levels of column names, as a wide or a long one with plain names.

    A column with only an upper name, such as the time, stays. If one level holds ``y`` or another
    usual name of a target, that level names the variables and the rest name the series.
    """
    names = pd.DataFrame(frame.columns.tolist()).astype(str)
    keys = (names.iloc[:, 1:] == "").all(axis=1).to_numpy()
    own = frame.loc[:, keys].set_axis(list(names[0][keys]), axis=1)
    values, names = frame.loc[:, ~keys], names[~keys]
    names = names.loc[:, names.nunique() > 1] if len(names) > 1 else names.iloc[:, -1:]
    variable = next((n for n in names if names[n].map(plain).isin(TARGET_NAMES).any()), None)
    if variable is None or names.shape[1] < 2:
        return pd.concat(
            [own, values.set_axis(list(map("/".join, names.to_numpy())), axis=1)], axis=1
        )
    ids = np.array(list(map("/".join, names.drop(columns=variable).to_numpy())))
    parts = []
    for one in dict.fromkeys(ids.tolist()):
        its = values.loc[:, ids == one].set_axis(list(names[variable][ids == one]), axis=1)
        parts.append(pd.concat([own, its], axis=1).assign(unique_id=one))
    return pd.concat(parts)


def as_text(values: pd.Series | pd.Index) -> list[str]:
    """Labels as text, so that 7, 7.0 and "7" agree. A missing label is the empty string."""
    if pd.api.types.infer_dtype(values) == "string" and not values.hasnans:
        return values.tolist()
    return [
        "" if pd.isna(v) else str(int(v)) if isinstance(v, float) and v.is_integer() else str(v)
        for v in values.tolist()
    ]


def usual_spelling(label: str) -> str:
    """What a label has in common with its other spellings: 1.0 and TRUE are 1, 2.50 is 2.5, and an
    accent is one character with its letter."""
    if number := re.fullmatch(r"(-?\d+)(?:\.|,(?!\d{3}$))(\d*?)0*", label):
        return f"{number[1]}.{number[2]}".rstrip(".")
    return {"true": "1", "false": "0"}.get(label.lower(), unicodedata.normalize("NFC", label))


def positions(known: Sequence[str], labels: Sequence[str]) -> np.ndarray:
    """Where each label is among the ``known`` ones, or else another spelling of it; -1 if none."""
    found = pd.Index(known).get_indexer(pd.Index(labels))
    if (found < 0).any():
        spellings = {usual_spelling(label): n for n, label in enumerate(known)}
        for n in np.flatnonzero(found < 0).tolist():
            found[n] = spellings.get(usual_spelling(labels[n]), -1)
    return found
