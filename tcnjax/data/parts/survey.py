"""One pass over all parts, before any training. It finds the table's faults, what its parts have to
know of each other, and the series that a sample must hold."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Int

from tcnjax.data.history import History
from tcnjax.data.io.raw import RawTable, as_text, is_text
from tcnjax.data.notes import once_each, remarks
from tcnjax.data.parts.reader import PartReader
from tcnjax.data.table import Table

Lots = Int[np.ndarray, " series"]
_EXTREME = ""  # the kind of witness that is no column's label


def lots(names: Iterable[str]) -> Lots:
    """A number that depends on the id alone. A sample takes the lowest."""
    return np.array([zlib.crc32(name.encode()) for name in names], np.int64) * 2654435761 % 2**32


@dataclass(frozen=True)
class Survey:
    """Of one part, or of all."""

    times: pd.Series  # the distinct ones that have a value
    varying: tuple[str, ...]
    firsts: Int[np.ndarray, " series"]  # the tick of each series' first row
    spans: Int[np.ndarray, " series"]
    end: int  # the tick after the last value
    has_plan: bool  # whether any series has rows after its last value
    # For each label, the lowest lot of a series that has it; for each extreme, the lot and value.
    witnesses: pd.DataFrame
    notes: list[str]
    remarks: list[str]

    @classmethod
    def of(cls, reader: PartReader, raw: RawTable) -> Self:
        """Read a part, and refuse what is wrong in it."""
        raw = reader.standardised(raw)
        times = raw.frame["ds"][raw.frame["y"].notna()].drop_duplicates()
        table, found = reader.placed(raw), []
        for run in reader.runs(table):
            history = History.of(run, reader.covariates)
            ahead = bool((history.extents > history.lengths).any())
            said = remarks(run, history, reader.reading.absent_is_zero)
            end = history.end if history.lengths.any() else np.iinfo(np.int32).min
            varying = run.varying() if reader.reading.absent_is_zero else ()
            sizes = (run.ticks[run.firsts], run.spans(), end, ahead)
            witnesses = _witnesses(run, reader, lots(history.names))
            found.append(cls(times, varying, *sizes, witnesses, [*raw.notes], [*said]))
        return cls.joined(found)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """The survey of all these."""
        witnesses = pd.concat([part.witnesses for part in parts]).sort_values(["value", "lot"])
        return cls(
            pd.concat([part.times for part in parts]).drop_duplicates(),
            tuple(sorted({name for part in parts for name in part.varying})),
            np.concatenate([part.firsts for part in parts]),
            np.concatenate([part.spans for part in parts]),
            max(part.end for part in parts),
            any(part.has_plan for part in parts),
            witnesses.drop_duplicates(["column", "label"]),
            [note for part in parts for note in part.notes],
            [note for part in parts for note in part.remarks],
        )

    def told_to(self, reader: PartReader) -> PartReader:
        """A reader that knows the whole table."""
        guesses = [note for note in reader.source.notes if "(override: " in note]
        notes, said = once_each([*guesses, *self.notes]), once_each(self.remarks)
        source = replace(reader.source, notes=(*notes,), remarks=(*said,))
        reader = replace(reader, source=source, times=self.times, varying=self.varying)
        return (
            replace(reader, last=reader.last_value()) if reader.reading.absent_is_zero else reader
        )

    def steps(self, last: int | None) -> Int[np.ndarray, " series"]:
        """Of each series, once its absent rows up to the tick ``last`` are added."""
        return self.spans if last is None else np.maximum(self.spans, last + 1 - self.firsts)

    def needed(self, most: int) -> Lots:
        """The witnesses' lots. If there are too many, columns with fewer labels come first."""
        found = self.witnesses
        labels = found.groupby("column")["lot"].transform("size") * (found["column"] != _EXTREME)
        return pd.unique(found["lot"].to_numpy()[np.lexsort((found["lot"], labels))])[:most]


def _witnesses(table: Table, reader: PartReader, own: Lots) -> pd.DataFrame:
    """A model that sees them has the whole table's vocabularies, ranges and kind of values."""
    frame, roles, of_row = table.frame, reader.covariates, np.repeat(own, table.sizes)
    y, found = frame["y"].to_numpy(), []
    numbers = {"y": y, "fraction": 1.0 * (y > np.floor(y)), "time": table.ticks}
    for name in roles.future + roles.past + roles.static:
        if name in roles.categorical or frame[name].dtype == "category" or is_text(frame[name]):
            codes, labels = pd.factorize(frame[name], use_na_sentinel=False)
            lowest = np.full(len(labels), np.iinfo(np.int64).max)
            np.minimum.at(lowest, codes, of_row)
            found += [
                (name, label, 0.0, lot) for label, lot in zip(as_text(labels), lowest, strict=True)
            ]
        else:
            numbers[f"column {name}"] = frame[name].to_numpy(float, na_value=np.nan)
    for name, values in numbers.items():
        for side, sign, reduce in (("least", 1, np.fmin.reduce), ("most", -1, np.fmax.reduce)):
            if not np.isnan(value := reduce(values)):
                lot = of_row[values == value].min()
                found.append((_EXTREME, f"{side} {name}", sign * float(value), lot))
    return pd.DataFrame(found, columns=["column", "label", "value", "lot"])
