"""One pass over all parts, before any training. It finds the table's faults, what its parts have to
know of each other, and the series that a sample must hold."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Int

from tcnjax.data import absent
from tcnjax.data.activity import Activity
from tcnjax.data.description import on_gaps
from tcnjax.data.history import History
from tcnjax.data.table import Table
from tcnjax.io.raw import RawTable, as_text, is_text
from tcnjax.notes import Note, merged
from tcnjax.tables.reader import PartReader

Hashes = Int[np.ndarray, " series"]
_EXTREME = ""  # in place of a column, for a series that has an extreme value


def hashes(names: Iterable[str]) -> Hashes:
    """A number that depends on the id alone. A sample takes the lowest."""
    return np.array([zlib.crc32(name.encode()) for name in names], np.int64) * 2654435761 % 2**32


@dataclass(frozen=True)
class Survey:
    """Of one part, or of all."""

    times: pd.Series  # the distinct ones that have a value
    ticks: Int[np.ndarray, " times"]  # the distinct ones that have a row
    varying: tuple[str, ...]
    firsts: Int[np.ndarray, " series"]  # the tick of each series' first row
    spans: Int[np.ndarray, " series"]
    end: int  # the tick after the last value
    has_plan: bool  # whether any series has rows after its last value
    # For each label, the lowest hash of a series that has it; for each extreme, the hash and value.
    required: pd.DataFrame
    tally: absent.Tally
    activity: Activity  # without any absent rows that are zero
    notes: list[Note]

    @classmethod
    def of(cls, reader: PartReader, raw: RawTable) -> Self:
        """Read a part, and refuse what is wrong in it."""
        raw = reader.standardised(raw)
        times = raw.frame["ds"][raw.frame["y"].notna()].drop_duplicates()
        table, found = reader.placed(raw), []
        for run in reader.runs(table):
            history = History.of(run, reader.request.covariates)
            ahead = bool((history.extents > history.lengths).any())
            notes = [*raw.notes, *on_gaps(run, history, reader.request.reading.absent_is_zero)]
            end = history.end if history.lengths.any() else np.iinfo(np.int32).min
            tally, reading = run.tally(), reader.request.reading
            could_be_zero = reading.absent_is_zero or not (reading.absent or tally[0, 0])
            varying = run.varying() if could_be_zero else ()
            sizes = (run.ticks[run.firsts], run.spans(), end, ahead)
            required = _required_series(run, reader, hashes(history.names))
            sums = (tally, history.activity())
            found.append(cls(times, pd.unique(run.ticks), varying, *sizes, required, *sums, notes))
        return cls.joined(found)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """The survey of all these."""
        required = pd.concat([part.required for part in parts]).sort_values(["value", "hash"])
        return cls(
            pd.concat([part.times for part in parts]).drop_duplicates(),
            pd.unique(np.concatenate([part.ticks for part in parts])),
            tuple(sorted({name for part in parts for name in part.varying})),
            np.concatenate([part.firsts for part in parts]),
            np.concatenate([part.spans for part in parts]),
            max(part.end for part in parts),
            any(part.has_plan for part in parts),
            required.drop_duplicates(["column", "label"]),
            np.sum([part.tally for part in parts], 0),
            Activity.joined(part.activity for part in parts),
            [note for part in parts for note in part.notes],
        )

    def told_to(self, reader: PartReader) -> PartReader:
        """A reader that knows the whole table."""
        guesses = [note for note in (*reader.source.notes, *self.notes) if note.kind == "guess"]
        others, request = merged(n for n in self.notes if n.kind != "guess"), reader.request
        source = replace(reader.source, notes=(*dict.fromkeys(guesses), *others))
        is_open = not (request.reading.absent or request.reading.aggregate)
        if is_open and absent.leaves_out_zeros(self.tally):
            notes = tuple(n for n in source.notes if n.kind not in ("absent_rows", "slower_series"))
            source = replace(source, notes=notes).without_zeros()
            request = request.reading_with(absent="zero")
        known: Any = {"request": request, "times": self.times, "varying": self.varying}
        reader = replace(reader, source=source, **known)
        return (
            replace(reader, last=reader.last_value()) if request.reading.absent_is_zero else reader
        )

    def steps(self, last: int | None) -> Int[np.ndarray, " series"]:
        """Of each series, once its absent rows up to the tick ``last`` are added."""
        return self.spans if last is None else np.maximum(self.spans, last + 1 - self.firsts)

    def needed(self, most: int) -> Hashes:
        """The required series. If there are too many, columns with fewer labels come first."""
        found = self.required
        labels = found.groupby("column")["hash"].transform("size") * (found["column"] != _EXTREME)
        return pd.unique(found["hash"].to_numpy()[np.lexsort((found["hash"], labels))])[:most]


def _required_series(table: Table, reader: PartReader, own: Hashes) -> pd.DataFrame:
    """A model that sees them has the whole table's vocabularies, ranges and kind of values."""
    frame, roles, of_row = table.frame, reader.request.covariates, np.repeat(own, table.sizes)
    y, found = frame["y"].to_numpy(), []
    numbers = {"y": y, "fraction": 1.0 * (y > np.floor(y)), "time": table.ticks}
    for name in roles.future + roles.past + roles.static:
        if name in roles.categorical or frame[name].dtype == "category" or is_text(frame[name]):
            codes, labels = pd.factorize(frame[name], use_na_sentinel=False)
            lowest = np.full(len(labels), np.iinfo(np.int64).max)
            np.minimum.at(lowest, codes, of_row)
            found += [
                (name, label, 0.0, number)
                for label, number in zip(as_text(labels), lowest, strict=True)
            ]
        else:
            numbers[f"column {name}"] = frame[name].to_numpy(float, na_value=np.nan)
    for name, values in numbers.items():
        for side, sign, reduce in (("least", 1, np.fmin.reduce), ("most", -1, np.fmax.reduce)):
            if not np.isnan(value := reduce(values)):
                number = of_row[values == value].min()
                found.append((_EXTREME, f"{side} {name}", sign * float(value), number))
    return pd.DataFrame(found, columns=["column", "label", "value", "hash"])
