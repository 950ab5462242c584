"""Any kind of frame as a pandas one, and results in the kind that the user brought."""

from dataclasses import dataclass
from typing import Any, Self

import pandas as pd
import pyarrow as pa

from tcnjax.errors import InputError
from tcnjax.io.formats.arrow import from_arrow
from tcnjax.io.raw import is_text, one_level


def is_spark(source: Any) -> bool:
    """Whether ``source`` is a Spark DataFrame."""
    return type(source).__module__.startswith("pyspark.sql")


@dataclass(frozen=True)
class FrameKind:
    """pandas, or polars; and whether a polars time column held dates without a time of day."""

    polars: bool = False
    dates: bool = False

    @classmethod
    def of(cls, source: Any, time: str) -> Self:
        """The kind of ``source``, whose time column is ``time``."""
        if not type(source).__module__.startswith("polars"):
            return cls()
        return cls(True, str(source.collect_schema().get(time)) == "Date")

    def convert(self, frame: pd.DataFrame) -> Any:
        """``frame`` as this kind."""
        if not self.polars:
            return frame
        import polars as pl

        result = pl.from_pandas(frame)
        dated = [name for name in ("ds", "cutoff") if self.dates and name in result.columns]
        return result.cast(dict.fromkeys(dated, pl.Date))


def to_pandas(source: Any) -> pd.DataFrame:
    """With one level of column names, and any index that means something as columns."""
    if isinstance(source, pd.Series):
        source = source.to_frame(source.name or "y")
    if isinstance(source, pd.DataFrame):
        flat = one_level(source) if isinstance(source.columns, pd.MultiIndex) else source
        return _with_index_as_columns(flat)
    if is_spark(source):
        raise InputError(
            "Only fit and predict take a Spark DataFrame, and a plan only beside one. Pass its "
            "toArrow(), if that fits in memory."
        )
    if hasattr(source, "collect"):
        source = source.collect()
    if hasattr(source, "to_arrow"):
        source = source.to_arrow()
    if not hasattr(source, "__arrow_c_stream__"):
        kind = type(source).__name__
        raise InputError(f"Expected a path, or a pandas, polars or Arrow frame, not {kind}.")
    return to_pandas(from_arrow(pa.table(source)))


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """A level without a name counts if it holds dates, or the ids that no column holds."""
    index, names = frame.index, dict[int, object]()
    if isinstance(index, pd.RangeIndex) and index.name is None:
        return frame
    kinds = [level.inferred_type for level in getattr(index, "levels", [index])]
    dated = [kind.startswith(("date", "period")) for kind in kinds]
    labelled = any(is_text(column) for _, column in frame.iloc[:0].items())
    for level, name in enumerate(index.names):
        if name is None and dated[level]:
            name = "ds"
        elif name is None and not labelled and (kinds[level] == "string" or any(dated)):
            repeats = index.get_level_values(level).has_duplicates  # unlike row numbers
            name = f"level_{level}_id" if repeats or kinds[level] == "string" else None
        if name is not None and name not in (*frame.columns, *names.values()):
            names[level] = name
    if not names:
        return frame
    frame = frame.rename_axis([names.get(level) for level in range(index.nlevels)])
    return frame.reset_index(list(names.values())).reset_index(drop=True)
