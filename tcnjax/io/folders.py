"""A folder of Parquet or CSV files that make one table."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Self
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from tcnjax.errors import InputError
from tcnjax.io.places import Local
from tcnjax.io.raw import RawTable

_PARQUET = (".parquet", ".pq", ".parq", "")
_TEXT = (".csv", ".tsv", ".csv.gz", ".tsv.gz")


def data_files(names: Iterable[str]) -> list[str]:
    """Of the names below a folder, the Parquet and the CSV files."""
    paths = sorted(map(PurePosixPath, filter(None, names)))
    shown = (path for path in paths if not any(p.startswith((".", "_")) for p in path.parts))
    return [str(p) for p in shown if p.suffix in _PARQUET or p.name.lower().endswith(_TEXT)]


@dataclass(frozen=True)
class Folder:
    """Some or all of the data files below ``path``, in a fixed order."""

    path: Path
    files: list[Path]
    is_named: bool = True  # whether a message names the file of a line

    @classmethod
    def of(cls, path: Path) -> Self:
        """All of a folder's, or one file by itself."""
        if not path.is_dir():
            return cls(path.parent, [path], is_named=False)
        if not (names := data_files(Local(path).files())):
            raise InputError(f"The folder {path} holds no Parquet files, and no CSV files.")
        return cls(path, [path / name for name in names])

    def partitions(self, file: Path) -> dict[str, str | None]:
        """The columns that names such as ``store=007`` give to the rows of a file."""
        pairs = (p.partition("=") for p in file.relative_to(self.path).parts[:-1] if "=" in p)
        return {k: None if v == "__HIVE_DEFAULT_PARTITION__" else unquote(v) for k, _, v in pairs}


def with_partitions(table: pa.Table, folder: Folder, file: Path) -> pa.Table:
    """They become columns of text, unless the file holds that column itself."""
    for key, value in folder.partitions(file).items():
        if key not in table.column_names:
            table = table.append_column(key, pa.repeat(pa.scalar(value, pa.string()), len(table)))
    return table


def named_rows(raw: RawTable, folder: Folder, file: Path, above: int) -> RawTable:
    """The same for lines of text, which are numbered on from the ``above`` lines of other files."""
    more = {key: value for key, value in folder.partitions(file).items() if key not in raw.frame}
    frame = raw.frame.assign(**more).set_axis(raw.frame.index + above)
    return replace(raw, frame=frame, files={above: file.relative_to(folder.path).as_posix()})


def stacked(parts: list[RawTable]) -> RawTable:
    """Runs of one table's rows as one, in the order of their places in it."""
    if len(parts) == 1:
        return parts[0]
    frame = pd.concat([part.frame for part in parts]).sort_index(kind="stable")
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    files = {first: name for part in parts for first, name in part.files.items()}
    from_text = any(part.from_text for part in parts)
    return replace(parts[0], frame=frame, notes=notes, files=files, from_text=from_text)
