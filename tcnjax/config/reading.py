"""The settings of reading a table: its form, and the roles of its columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, Self

from tcnjax.errors import InputError, check_choice, check_literals, check_whole, listing

Names = Sequence[str] | str | None
Levels = Sequence[Sequence[str]] | None
KEYS = ("unique_id", "ds", "y")
SHARE = "share among rivals"  # the future covariate that is worked out for rivals
NO_HIERARCHY = "Sums need a model that was fitted with hierarchy (--hierarchy), and this has none."


def names(value: Names) -> tuple[str, ...]:
    """One name, several or none, as a tuple."""
    if value is None:
        return ()
    return (str(value),) if isinstance(value, str | int | float) else tuple(map(str, value))


def in_bytes(memory: object) -> float:
    """A size such as 2GB or 1.5 GiB."""
    found = re.fullmatch(r"(\d+(?:\.\d*)?) ?([mgt])(i?)b?", str(memory).strip().lower())
    if not found or not float(found[1]):
        raise InputError(f"memory must be a size such as 2GB or 1500MB, not {memory!r}.")
    return float(found[1]) * (1024 if found[3] else 1000) ** (2 + "mgt".index(found[2]))


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read a table. What is left out is inferred.

    Parameters
    ----------
    id_col
        The column, or columns, that name a series. With none ([], or --id-col "") there is one.
    time_col
        The column of dates or step numbers; or its parts, as in year,month.
    target_col
        The column to forecast.
    freq
        The time step, as a pandas alias (D, B, W, MS, h, 15min).
    layout
        long, or wide with a column for each series, or for each period.
    absent
        What a time with no row means. By default it is missing, but zero among small counts that
        are never 0.
    duplicates
        What to do with rows that share an id and a time.
    aggregate
        For a log of single events: how to make one value of each period of freq.
    dayfirst
        Whether 01/02/2024 is 1 February, where both readings fit.
    time_format
        A strftime format, or step to take numbers as they are.
    timezone
        The zone that the times are in, such as Europe/Rome.
    decimal
        The decimal mark.
    encoding
        The text encoding, such as cp1250.
    delimiter
        The character between fields.
    header_row
        The line or row of the column names, counted from 1.
    sheet
        The name of the worksheet.
    calendar
        A table that gives the date of each period column, as M5's does.
    missing_values
        Further marks of a missing value, such as x or -999.
    memory
        The most memory to take, such as 2GB. A larger table is worked on in parts.
    """

    id_col: Sequence[str] | None = None
    time_col: str | None = None
    target_col: str | None = None
    freq: str | None = None
    layout: Literal["long", "series", "periods"] | None = None
    absent: Literal["missing", "zero"] | None = None
    duplicates: Literal["refuse", "sum"] = "refuse"
    aggregate: Literal["sum", "mean", "last", "count"] | None = None
    dayfirst: bool | None = None
    time_format: str | None = None
    timezone: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    calendar: str | None = None
    missing_values: Sequence[str] | None = None
    memory: str | None = None

    def __post_init__(self) -> None:
        if self.id_col is not None:
            object.__setattr__(self, "id_col", tuple(filter(None, names(self.id_col))))
        object.__setattr__(self, "missing_values", names(self.missing_values) or None)
        check_literals(self)
        if isinstance(self.time_col, list | tuple):
            object.__setattr__(self, "time_col", ",".join(names(self.time_col)))
        if isinstance(self.target_col, list | tuple):
            raise InputError(
                f"target_col is one column, not {listing(self.target_col)}. Fit a model for each, "
                "or give each its own ids in one column of values."
            )
        if self.header_row is not None:
            check_whole("header_row", self.header_row)
        if self.memory is not None:
            in_bytes(self.memory)

    @property
    def absent_is_zero(self) -> bool:
        """Whether a time with no row has the value 0."""
        return self.absent == "zero" or self.aggregate in ("sum", "count")

    @property
    def is_log(self) -> bool:
        """Whether several rows may make one value."""
        return bool(self.aggregate) or self.duplicates == "sum"

    @classmethod
    def of(cls, options: dict[str, Any]) -> Self:
        """Build from keyword arguments, naming any that is not an option."""
        for name in options:
            check_choice("An option", name, [field.name for field in fields(cls)])
        return cls(**options)


@dataclass(frozen=True)
class CovariateRoles:
    """The columns that the user gave a role. ``available`` marks the rows that count."""

    future: tuple[str, ...] = ()
    past: tuple[str, ...] = ()
    static: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    available: str | None = None
    hierarchy: tuple[tuple[str, ...], ...] | None = None
    rivals: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        for role in ("future", "past", "static", "categorical"):
            object.__setattr__(self, role, names(getattr(self, role)))
        object.__setattr__(self, "hierarchy", _levels(self.hierarchy))
        object.__setattr__(self, "rivals", (*dict.fromkeys(names(self.rivals)),) or None)
        every = self.future + self.past + self.static
        every += tuple(name for name in self.groups if name not in self.static)
        if twice := {name for name in every if every.count(name) > 1}:
            raise InputError(f"Column {listing(twice)} has two roles. Give it one.")
        if keys := set(self.all) & set(KEYS):
            raise InputError(f"{listing(keys)} is the id, time or target; it is not a covariate.")
        if loose := set(self.categorical) - set(every):
            raise InputError(
                f"Name the categorical {listing(loose)} as future, past or static too."
            )

    @property
    def dynamic(self) -> tuple[str, ...]:
        """The columns that have a value at each time."""
        return tuple(dict.fromkeys(self.future + self.past + names(self.available)))

    @property
    def levels(self) -> tuple[tuple[str, ...], ...]:
        """The total, which has no column, and then the levels of the hierarchy."""
        return ((), *(self.hierarchy or ()))

    def level(self, columns: Names) -> tuple[str, ...] | None:
        """``columns`` as a level of the hierarchy; None if they name the series themselves."""
        if self.hierarchy is None:
            raise InputError(NO_HIERARCHY)
        chosen = tuple(dict.fromkeys(names(columns)))
        if unknown := [name for name in chosen if name not in (*self.level_columns, KEYS[0])]:
            raise InputError(
                f"{listing(unknown)} is not in the hierarchy, whose columns are "
                f"{listing(self.level_columns) or 'none'}."
            )
        return None if KEYS[0] in chosen else chosen

    @property
    def level_columns(self) -> tuple[str, ...]:
        """The columns of the hierarchy."""
        return tuple(dict.fromkeys(name for level in self.levels for name in level))

    @property
    def groups(self) -> tuple[str, ...]:
        """The columns that group the series: for the hierarchy, and as rivals."""
        return tuple(dict.fromkeys(self.level_columns + (self.rivals or ())))

    @property
    def joint(self) -> str:
        """What needs all series at once, in words; empty if nothing does."""
        if self.hierarchy is not None:
            return "A hierarchy"
        return "A model with rivals" if self.rivals else ""

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns that have one value for each series."""
        return tuple(dict.fromkeys(self.static + self.groups))

    @property
    def all(self) -> tuple[str, ...]:
        """Every named column."""
        return self.dynamic + self.labels


def _levels(hierarchy: Any) -> tuple[tuple[str, ...], ...] | None:
    """Each level once. The total and the series themselves go without saying."""
    if hierarchy is None:
        return None
    given = [hierarchy] if isinstance(hierarchy, str) else hierarchy
    if not isinstance(given, list | tuple) or not all(
        isinstance(level, str | list | tuple) and all(isinstance(name, str | int) for name in level)
        for level in given
    ):
        raise InputError(
            "hierarchy is a list of levels, each a list of columns, as in "
            f"[['state'], ['state', 'store']]; not {hierarchy!r}."
        )
    levels: dict[frozenset[str], tuple[str, ...]] = {}
    for columns in map(names, given):
        levels.setdefault(frozenset(columns), tuple(dict.fromkeys(columns)))
    return tuple(level for level in levels.values() if level and KEYS[0] not in level)
