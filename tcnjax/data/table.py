"""A long table whose rows are sorted, unique and placed on a time grid."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Int

from tcnjax.config import KEYS, CovariateRoles, Reading, filled, limits
from tcnjax.data import absent, strays
from tcnjax.data.aggregation import aggregate
from tcnjax.data.ragged import ranges
from tcnjax.errors import InputError
from tcnjax.io.budget import Budget, TooLarge, for_steps
from tcnjax.io.files import Source, read_cells
from tcnjax.io.frames import FrameKind
from tcnjax.io.parsing.columns import Keys, standardise
from tcnjax.io.raw import RawTable
from tcnjax.notes import Note, info, tell
from tcnjax.times.frequency import infer_grid, jitter, stamps_end, stray_weekends
from tcnjax.times.grid import DAY, Grid


@dataclass(frozen=True)
class SourceInfo:
    """How a table was read. Later tables are read the same way, and results come in its kind."""

    keys: Keys
    kind: FrameKind
    dayfirst: bool | None
    notes: tuple[Note, ...]  # what was guessed, masked or ignored
    stamps_end: bool | None = None  # whether a week is stamped on its last day, if the table says
    leaves_out_zeros: bool = False  # whether its values showed that an absent row is 0

    @property
    def id_parts(self) -> tuple[str, ...]:
        """The columns that ``unique_id`` was joined from, if there are several."""
        return self.keys.ids if len(self.keys.ids) > 1 else ()

    def without_zeros(self) -> Self:
        """Of a table whose values show that it has no rows for them."""
        return replace(self.noting([absent.LIKELY_ZEROS]), leaves_out_zeros=True)

    def noting(self, notes: Iterable[Note]) -> Self:
        """With further notes."""
        return replace(self, notes=(*self.notes, *notes))


@dataclass(frozen=True)
class Table:
    """Rows by series and time. Series ``s`` has the rows from ``firsts[s]`` to the next first."""

    frame: pd.DataFrame
    grid: Grid
    firsts: Int[np.ndarray, " series"]
    anchors: Int[np.ndarray, " series"]
    ticks: Int[np.ndarray, " rows"]
    source: SourceInfo
    log: pd.DataFrame | None = None  # the rows as they came, where several may make one value

    @property
    def sizes(self) -> Int[np.ndarray, " series"]:
        """The number of rows of each series."""
        return np.diff(self.firsts, append=len(self.frame))

    def __getitem__(self, series: slice) -> "Table":
        begin, end = np.append(self.firsts, len(self.frame))[[series.start, series.stop]]
        frame, firsts = self.frame.iloc[begin:end].reset_index(drop=True), self.firsts[series]
        each = (firsts - begin, self.anchors[series], self.ticks[begin:end])
        return Table(frame, self.grid, *each, self.source)

    @property
    def last_value(self) -> int:
        """The tick of the latest value of any series."""
        return int(
            self.ticks.max(initial=self.ticks.min(), where=self.frame["y"].notna().to_numpy())
        )

    def spans(self, last: int | None = None) -> Int[np.ndarray, " series"]:
        """The steps from each series' first row to its last one, or to the tick ``last``."""
        ends = self.ticks[self.firsts + self.sizes - 1]
        return (ends if last is None else np.maximum(ends, last)) - self.ticks[self.firsts] + 1

    def tally(self) -> absent.Tally:
        """What shows whether an absent row is 0."""
        return absent.tally(self.frame["y"].to_numpy(), self.ticks, self.firsts)

    def varying(self) -> tuple[str, ...]:
        """The further columns that change within some series."""
        first, columns = np.repeat(self.firsts, self.sizes), self.frame.drop(columns=[*KEYS])
        return tuple(str(n) for n, x in columns.items() if not x.array.take(first).equals(x.array))

    def long(self) -> pd.DataFrame:
        """The frame that users get. It remembers the source's names for a later reading."""
        frame = self.frame.copy(deep=False)
        frame.attrs = {
            "target_col": self.source.keys.target,
            "source_columns": self.source.keys.names,
        }
        if self.source.id_parts:
            frame.attrs["id_col"] = list(self.source.id_parts)
        return frame


def read_table(source: Source, **options: Any) -> Any:
    """Read a file or a frame as a long table, with a row for each series and time.

    Args:
        source: A CSV, TSV, Parquet, xlsx, tsf or JSON lines file, a folder of Parquet or CSV
            files, or a pandas, polars or Arrow frame. It may be long, wide, or a log of single
            events. A path may begin with ``s3://`` or ``gs://``.
        **options: ``id_col``, ``time_col``, ``target_col``, ``freq``, ``layout``, ``absent``,
            ``duplicates``, ``aggregate``, ``dayfirst``, ``time_format``, ``timezone``,
            ``decimal``, ``encoding``, ``delimiter``, ``header_row``, ``sheet``, ``calendar``,
            ``missing_values`` and ``memory``; see docs/data.md. By default each is inferred where
            only one reading is plausible.

    Returns:
        ``unique_id``, ``ds``, ``y`` and then the other columns: as a polars frame for a polars
        frame, and as a pandas frame otherwise.

    Raises:
        InputError: The table is unreadable or ambiguous. The message names the option to pass.

    Example:
        >>> sales.rename(columns={"ds": "Date", "y": "Sales"}).to_csv("sales.csv", index=False)
        >>> list(tj.read_table("sales.csv"))
        ['unique_id', 'ds', 'y', 'promotion']
    """
    table = load_table(source, Reading.of(options), CovariateRoles())
    tell(table.source.notes)
    return table.source.kind.convert(table.long())


def load_table(
    source: Source,
    reading: Reading,
    covariates: CovariateRoles,
    grid: Grid | None = None,
    earlier: Keys | None = None,
) -> Table:
    """Read ``source`` and place it on ``grid``, or on the grid that its times show.

    If it has the columns of an ``earlier`` table's keys, they keep their roles.
    """
    table = place_rows(source, reading, covariates, grid, earlier)
    if reading.absent is None and not reading.aggregate and absent.leaves_out_zeros(table.tally()):
        table = replace(table, source=table.source.without_zeros())
    last = table.last_value if reading.absent_is_zero or table.source.leaves_out_zeros else None
    check_fits(table, last, reading, covariates)
    return table if last is None else absent_as_zero(table, last, table.varying())


def check_fits(
    table: Table, last: int | None, reading: Reading, covariates: CovariateRoles
) -> None:
    """Refuse a table whose steps, up to the tick ``last`` if there is one, are too many."""
    _check_size(table.grid, len(table.frame), steps := table.spans(last).sum(dtype=float))
    budget, need = Budget.of(reading), for_steps(steps, len(covariates.dynamic))
    budget.check(need)
    budget.warn_if_large(need)


def place_rows(
    source: Source,
    reading: Reading,
    covariates: CovariateRoles,
    grid: Grid | None,
    earlier: Keys | None,
) -> Table:
    """``load_table``, without adding a row for any absent time."""
    raw, keys = standardised(source, reading, covariates, grid, earlier)
    return placed(raw, keys, FrameKind.of(source, keys.time), reading, covariates, grid)


def standardised(
    source: Source,
    reading: Reading,
    covariates: CovariateRoles,
    grid: Grid | None,
    earlier: Keys | None,
) -> tuple[RawTable, Keys]:
    """The first half of ``place_rows``: the columns ``unique_id``, ``ds`` and ``y``."""
    if reading.aggregate and not reading.freq:
        raise InputError("aggregate needs the period too. Pass freq (--freq), such as D or W-SUN.")
    raw = read_cells(source, reading)
    raw.grid = grid
    if earlier and earlier.are_in(raw):
        found = Reading(
            id_col=earlier.ids or None, time_col=earlier.time, target_col=earlier.target
        )
        reading = filled(reading, found)
    keys = standardise(raw, reading, covariates, earlier)
    times, is_end = (
        raw.frame["ds"],
        raw.ends_at_24 or (" + " not in keys.time and stamps_end(keys.time)),
    )
    if reading.aggregate and is_end and times.dtype.kind == "M" and times.dt.hour.nunique() > 1:
        # An hour that is stamped at its end belongs to the period before that moment.
        raw.frame["ds"] = times.dt.as_unit("us") - pd.Timedelta(1, "us")
    return raw, keys


def placed(
    raw: RawTable,
    keys: Keys,
    kind: FrameKind,
    reading: Reading,
    covariates: CovariateRoles,
    grid: Grid | None,
) -> Table:
    """The second half: the rows sorted, aggregated and checked against the grid."""
    series, log = _sort(raw), None
    if reading.is_log and not raw.is_part:
        used = dict.fromkeys((*KEYS, *keys.ids, *covariates.all))
        log = raw.frame[[name for name in used if name in raw.frame]].reset_index(drop=True)
    if reading.aggregate:
        periods = Grid.parse(reading.freq).fitted_to(raw.frame["ds"])
        strays.check_table(raw, periods, periods.ticks_of(raw.frame["ds"]))
        labels = (*keys.ids, *covariates.labels, *covariates.categorical)
        series = _renumbered(aggregate(raw, series, reading.aggregate, reading.freq, labels))
    firsts, given = np.flatnonzero(np.diff(series, prepend=-1)), grid
    grid = grid or raw.grid
    if grid is None and (freq := reading.freq or raw.freq):
        grid = Grid.parse(freq).fitted_to(raw.frame["ds"])
    times = _without_jitter(raw, firsts, grid)
    if grid is None or (given is None and grid.unit == "half"):  # the table shows which two days
        grid = infer_grid(times, firsts) if grid is None or len(times) > 3 else grid
        raw.guess(f"The time step is {grid}", "freq")
    elif given and not (reading.is_log or raw.is_part):
        _check_same_step(grid, times, firsts)
    if grid.unit == "business" and (weekend := stray_weekends(times)).any():
        raw.warn(
            "weekend_rows",
            f"Left out {weekend.sum():,} weekend rows among business days, the first in "
            f"{raw.where(int(np.argmax(weekend)))}. To keep them, pass freq='D' (--freq D).",
        )
        raw.frame, times, series = (
            raw.frame[~weekend],
            times[~weekend],
            _renumbered(series[~weekend]),
        )
        firsts = np.flatnonzero(np.diff(series, prepend=-1))
    instants = grid.instants(times)
    strays.check_series(raw, grid, instants, firsts)
    anchors = grid.anchors(instants, firsts)
    if not (on_grid := grid.holds(instants, anchors[series])).all():
        row = _odd_one(on_grid, series)
        raise InputError(
            f"{strays.describe_row(raw, row)} is not on the series' grid of {grid}. Correct "
            "it, or pass freq (--freq) with a step that fits every row. For a log of single "
            "events, pass freq and aggregate (--aggregate sum)."
        )
    strays.check_table(raw, grid, ticks := grid.ticks(instants))
    spans = np.maximum.reduceat(ticks, firsts) - ticks[firsts] + 1
    _check_size(grid, len(ticks), spans.sum(dtype=float), raw.is_part)
    if grid.unit == "clock" and not (given or reading.freq or raw.freq):
        _check_no_log(grid, np.delete(np.diff(ticks), firsts[1:] - 1))
    repeats = np.flatnonzero((ticks[1:] == ticks[:-1]) & (series[1:] == series[:-1])) + 1
    if len(repeats):
        ticks, series = np.delete(ticks, repeats), np.delete(series, repeats)
        _sum_repeats(raw, repeats, reading, grid)
        firsts = np.flatnonzero(np.diff(series, prepend=-1))
    frame = raw.frame.reset_index(drop=True)
    notes = tuple(dict.fromkeys(raw.notes))
    source = SourceInfo(keys, kind, raw.dayfirst, notes, _stamps_end(keys.time, reading))
    return Table(frame, grid, firsts, anchors, ticks, source, log)


def _renumbered(series: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """From 0 and without gaps, after some series have lost all their rows."""
    return np.cumsum(np.diff(series, prepend=series[0]) > 0)


def _stamps_end(time: str, reading: Reading) -> bool | None:
    if reading.aggregate:
        return "W" in str(getattr(reading.freq, "freqstr", reading.freq)).upper()
    return stamps_end(time)


def _without_jitter(raw: RawTable, firsts: np.ndarray, grid: Grid | None) -> pd.Series:
    """The times, after moving stamps that are a few seconds off onto their grid."""
    times = raw.frame["ds"]
    if times.dtype.kind != "M":
        return times
    step = None if grid is None else grid.count if grid.unit == "clock" else DAY
    off = jitter(Grid("clock").fitted_to(times).instants(times), firsts, step)
    if off is not None:
        moved = (times - pd.to_timedelta(off, "us").to_numpy()).dt.round("us")
        raw.frame = raw.frame.assign(ds=moved.array)
        most = np.abs(off).max() / 1e6
        raw.inform(
            "moved_times",
            f"Moved {np.sum(off != 0):,} times onto the grid, by up to {most:g} s (override: freq)",
        )
    return raw.frame["ds"]


def _sort(raw: RawTable) -> Int[np.ndarray, " rows"]:
    """Sort the rows by id and time, and return each row's series number."""
    codes, ids = pd.factorize(raw.frame["unique_id"])
    rank = np.empty(len(ids), np.int32)
    rank[np.argsort(np.asarray(ids), kind="stable")] = np.arange(len(ids))
    series, times = rank[codes], raw.frame["ds"].array
    instants = times.asi8 if hasattr(times, "asi8") else np.asarray(times)
    step = np.diff(series)
    if (step < 0).any() or ((step == 0) & (instants[1:] < instants[:-1])).any():
        order = np.lexsort((instants, series))
        raw.frame, series = raw.frame.iloc[order], series[order]
    return series


def _odd_one(on_grid: np.ndarray, series: np.ndarray) -> int:
    """The row to blame for a series that is off its grid: the first of those in the minority."""
    rows = np.flatnonzero(series == series[np.argmin(on_grid)])
    return int(rows[np.argmax(on_grid[rows] == (on_grid[rows].mean() < 0.5))])


def _check_same_step(grid: Grid, times: pd.Series, firsts: np.ndarray) -> None:
    """Weekly rows also lie on a daily grid, but a daily model must not forecast them."""
    grid.instants(times.iloc[:1])
    if len(times) - len(firsts) >= 20 and grid.unit != "step":
        found = infer_grid(times, firsts)
        daily = {(step.unit, step.count) for step in (grid, found)} == {("day", 1), ("business", 1)}
        if (found.unit, found.count) != (grid.unit, grid.count) and not daily and not grid.pattern:
            raise InputError(
                f"The model was fitted on steps of {grid}, but this table has steps of {found}. "
                "Fit a model on this table; if its rows are only sparse, fit with freq given."
            )


def _check_no_log(grid: Grid, gaps: np.ndarray) -> None:
    """Events at any second lie on a grid of seconds too, but that is not what anyone meant."""
    if len(gaps) >= 20 and np.mean(gaps == 1) < 0.2 and np.median(gaps) > 3:
        raise InputError(
            "The times have no regular step, so this looks like a log of single events. Pass freq "
            f"and aggregate (--freq D --aggregate sum); or freq alone, if the step is {grid}."
        )


def _check_size(grid: Grid, rows: int, cells: float, is_part: bool = False) -> None:
    """Slow items can be worked on in parts, but a table that is emptier still is a mistake."""
    limit = limits.SPARSE_GRID_CELLS if cells > 100 * rows else limits.GRID_CELLS
    if cells > limit and ((mistake := cells > 1000 * rows) or not is_part):
        cause = (
            f"At steps of {grid}, these {rows:,} rows span {cells:,.0f} steps; the limit is "
            f"{limit:,}."
        )
        remedy = (
            "Look for a mistyped time, or pass freq and aggregate (--aggregate sum) to sum the "
            "rows to a coarser step."
        )
        raise InputError(f"{cause} {remedy}") if mistake else TooLarge(cause, remedy)


def _sum_repeats(raw: RawTable, repeats: np.ndarray, reading: Reading, grid: Grid) -> None:
    if reading.duplicates != "sum":
        row = int(repeats[0])
        raise InputError(
            f"{strays.describe_row(raw, row)} is a duplicate of {raw.where(row - 1)}; "
            f"{len(repeats):,} in all. Remove them, pass duplicates='sum' (--duplicates sum), or "
            "name every id column in id_col."
            + " If the clocks went back then, pass timezone (--timezone)."
            * (grid.unit == "clock" and not grid.zone)
        )
    first = np.ones(len(raw.frame), bool)
    first[repeats] = False
    sums = raw.frame["y"].groupby(np.cumsum(first)).sum(min_count=1)
    raw.frame = raw.frame[first].assign(y=sums.to_numpy())
    raw.inform("duplicates", f"Summed {len(repeats):,} duplicate rows into the first of their time")


def absent_as_zero(table: Table, last: int, varying: Collection[str]) -> Table:
    """Add a row of zero for each absent time, from a series' first row to the tick ``last``.

    The ``varying`` columns are left empty there, and the others are carried along.
    """
    frame, ticks, firsts, spans = table.frame, table.ticks, table.firsts, table.spans(last)
    series, step = ranges(spans)
    every, owner = ticks[firsts][series] + step, ranges(table.sizes)[0]
    source = np.full(len(series), -1)
    source[(np.cumsum(spans) - spans)[owner] + ticks - ticks[firsts][owner]] = np.arange(len(frame))
    keep = (source >= 0) | (every <= last)
    series, every, source = series[keep], every[keep], source[keep]
    full = frame.reindex(source).reset_index(drop=True)
    for name in frame.columns.drop(["ds", "y"]):
        if name not in varying:
            full[name] = frame[name].array.take(firsts[series])
    full["ds"] = table.grid.times(every, table.anchors[series])
    full["y"] = full["y"].mask(source < 0, 0.0)
    note = info("absent_zero", f"Read {len(full) - len(frame):,} absent rows as zero")
    firsts = np.flatnonzero(np.diff(series, prepend=-1))
    return replace(
        table, frame=full, firsts=firsts, ticks=every, source=table.source.noting([note])
    )
