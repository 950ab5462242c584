"""Results in the kind of frame that the user brought."""

from dataclasses import dataclass
from typing import Any, Self

import pandas as pd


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
