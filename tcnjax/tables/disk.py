"""A table regrouped on disk, in two passes: one lists its ids, and one writes each part's rows."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Int

from tcnjax.config import Reading
from tcnjax.io.budget import Budget
from tcnjax.io.drafts import Scratch, remove
from tcnjax.io.files import Source, runs
from tcnjax.io.formats.arrow import from_arrow, united
from tcnjax.io.parsing.extras import drop_totals, drop_units
from tcnjax.io.places import new_file
from tcnjax.io.raw import RawTable
from tcnjax.progress import Report
from tcnjax.runtime import hosts
from tcnjax.tables.layout import Chosen, Layout, Roster, T
from tcnjax.tables.request import Request

Chunks = Callable[[Sequence[str]], Iterator[RawTable]]  # reads the table, or just these columns
Assign = Callable[[pd.DataFrame, np.ndarray], Roster]  # from the ids, and the rows of each
_PLACE = " place"  # no column begins so
_SERIES = " series"  # no column begins so
_PART = " part"  # no column begins so
_ROWS = " rows"  # no column begins so
_ROSTER = "roster.parquet"  # written last


def chunks_of(source: Source, reading: Reading, budget: Budget) -> Chunks:
    """What reads ``source`` anew at each call, in runs that fit the budget."""
    return lambda columns: (r for r in runs(source, reading, budget.chunk, columns) if len(r.frame))


@dataclass(frozen=True)
class OnDisk:
    """Arrow files, in a folder for each part. They hold a series' number in place of its id."""

    folder: Path
    layout: Layout
    roster: Roster
    scratch: Scratch | None = None  # of a temporary folder, which lasts as long as this does

    @classmethod
    def of(
        cls,
        chunks: Chunks,
        layout: Layout,
        assign: Assign,
        folder: Path | None,
        report: Report = lambda *_: None,
    ) -> Self:
        """If ``folder`` already holds this table, the table is not read, and keeps its parts."""
        if folder is None:
            scratch = Scratch()
            return replace(
                cls.of(chunks, layout, assign, scratch.path / "rows", report), scratch=scratch
            )
        if (folder / _ROSTER).exists():
            kept = pd.read_parquet(folder / _ROSTER)
            files = {int(above): name for above, name in kept.attrs.pop("files", ())}
            layout = replace(layout, blank=replace(layout.blank, files=files))
            rows, parts = (kept.pop(name).to_numpy() for name in (_ROWS, _PART))
            return cls(folder, layout, replace(assign(kept, rows), parts=parts))
        remove(folder)
        folder.mkdir(parents=True)
        keys, labels, rows, layout = _list_ids(chunks, layout)
        roster, done = assign(labels, rows), 0
        for number, raw in enumerate(_data_rows(chunks(list(layout.blank.frame.columns)), layout)):
            own = _keys(raw.frame, layout)
            series = pc.index_in(own.dictionary, keys).take(own.indices).to_numpy()
            _write(raw.frame, layout, series, roster.parts[series], folder, number)
            report("Regrouping the rows", (done := done + len(series)) / rows.sum())
        kept = labels.assign(**{_ROWS: rows, _PART: roster.parts})
        kept.attrs = {"files": [[int(k), name] for k, name in layout.blank.files.items()]}
        with new_file(folder / _ROSTER) as draft:
            kept.to_parquet(draft)
        return cls(folder, layout, roster)

    @classmethod
    def of_table(
        cls, source: Source, folder: Path | None, report: Report, request: Request
    ) -> Self:
        """All hosts take the layout that the first one finds."""
        read = chunks_of(source, request.reading, request.budget)
        layout = hosts.on_first(lambda: Layout.of(next(read(())), request))
        own = folder and folder / f"rows-{zlib.crc32(repr(layout.ids).encode()):08x}"
        with hosts.together():
            return cls.of(read, layout, partial(Roster.of, request, layout), own, report)

    @property
    def own_parts(self) -> range:
        """All of them."""
        return range(self.roster.count)

    def each(self, work: Callable[[RawTable], T], chosen: Chosen = None) -> Iterator[T]:
        parts = self.roster.parts
        for part in np.unique(parts[(parts >= 0) & (True if chosen is None else chosen)]):
            yield work(self.read(part, chosen))

    def read(self, part: int, chosen: Chosen = None) -> RawTable:
        """The rows of a part, in their order in the table."""
        tables = []
        for file in sorted((self.folder / str(part)).iterdir()):
            with pa.OSFile(str(file)) as opened:
                table = pa.ipc.open_file(opened).read_all()
            own = table if chosen is None else table.filter(chosen[table[_SERIES].to_numpy()])
            tables.append(own)
        table, blank = united(tables), self.layout.blank.frame
        del tables
        for name in set(blank.select_dtypes("category")) & set(table.column_names):
            encoded = table[name].dictionary_encode()
            table = table.set_column(table.column_names.index(name), name, encoded)
        frame = from_arrow(table).set_index(_PLACE).rename_axis(None).sort_index(kind="stable")
        codes, series = pd.factorize(frame.pop(_SERIES))
        for name, column in self.roster.labels.iloc[series].items():
            frame[name] = _compact(column).array.take(codes)
        return self.layout.with_rows(frame[[name for name in blank if name in frame]])


def _compact(column: pd.Series) -> pd.Series:
    """Text is held once for each series, and not for each row."""
    is_text = pd.api.types.is_string_dtype(column)
    return column.astype(str).astype("category") if is_text and not column.hasnans else column


def _data_rows(chunks: Iterator[RawTable], layout: Layout) -> Iterator[RawTable]:
    for raw in chunks:
        if raw.from_text and len(raw.frame):
            drop_units(raw)
            if layout.time in raw.frame:
                drop_totals(raw, str(layout.time))
        for name in layout.ids:
            raw.need(name, "id")
        if len(raw.frame):
            yield raw


def _keys(frame: pd.DataFrame, layout: Layout) -> pa.DictionaryArray:
    """Each row's ids as one text, in which 7 and 7.0 agree."""
    columns = [pa.chunked_array(pa.table(frame[[n]].reset_index(drop=True))[n]) for n in layout.ids]
    texts = [column.cast(pa.string()).fill_null("\0").combine_chunks() for column in columns]
    joined = pc.binary_join_element_wise(*texts, "\x1f") if texts[1:] else texts[0]
    return joined.dictionary_encode()


def _list_ids(
    chunks: Chunks, layout: Layout
) -> tuple[pa.Array, pd.DataFrame, Int[np.ndarray, " series"], Layout]:
    """The distinct keys, the ids and the rows of each, and the layout with all files' names."""
    keys, labels, rows = pa.array([], pa.string()), [], np.zeros(0, np.int64)
    blank = replace(layout.blank, files={})
    for raw in _data_rows(chunks(layout.ids), layout):
        own = _keys(raw.frame, layout)
        codes = own.indices.to_numpy()
        found = pc.index_in(own.dictionary, keys).fill_null(-1).to_numpy().copy()
        if len(new := np.flatnonzero(found < 0)):
            found[new] = len(keys) + np.arange(len(new))
            keys = pa.concat_arrays([keys, own.dictionary.take(new)])
            first = (
                pd.Series(codes).drop_duplicates().index[new]
            )  # codes are in order of appearance
            labels.append(_plain(raw.frame[list(layout.ids)].iloc[first].rename_axis(_PLACE)))
            rows = np.pad(rows, (0, len(new)))
        rows[found] += np.bincount(codes)
        blank.files.update(raw.files)
        blank.notes += [note for note in raw.notes if note not in blank.notes]
    frame = from_arrow(united(labels)).set_index(_PLACE).rename_axis(None)
    return keys, frame, rows, replace(layout, blank=blank)


def _plain(frame: pd.DataFrame) -> pa.Table:
    """Without dictionaries, which every small file would hold whole. The index becomes a column."""
    table = pa.Table.from_pandas(frame.reset_index(), preserve_index=False)
    kinds = [getattr(field.type, "value_type", field.type) for field in table.schema]
    return table.replace_schema_metadata().cast(
        pa.schema(zip(table.column_names, kinds, strict=True))
    )


def _write(
    frame: pd.DataFrame,
    layout: Layout,
    series: Int[np.ndarray, " rows"],
    parts: Int[np.ndarray, " rows"],
    folder: Path,
    number: int,
) -> None:
    import pyarrow.dataset as ds

    kept = [name for name in layout.blank.frame if name in frame and name not in layout.ids]
    table = _plain(frame[kept].rename_axis(_PLACE).assign(**{_SERIES: series, _PART: parts}))
    ds.write_dataset(
        table,
        folder,
        format="ipc",
        file_options=ds.IpcFileFormat().make_write_options(compression="lz4"),
        partitioning=[_PART],
        basename_template=f"{number:07}-{{i}}.arrow",
        existing_data_behavior="overwrite_or_ignore",
        max_partitions=2**20,
        max_open_files=200,
        min_rows_per_group=2**16,
    )
