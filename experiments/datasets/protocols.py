"""The papers' data sets and protocols. An extract stands in where the full table is absent."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

import tcnjax as tj
from experiments.prepare import Unavailable, prepare

# The full table, the extract, and the season, horizon and number of test windows.
PROTOCOLS = {
    "parts": ("carparts_1046", None, 12, 12, 1),
    "electricity": ("electricity", "electricity_321x35d", 24, 24, 7),
    "traffic": ("traffic", "traffic_20", 24, 24, 7),
    "favorita": ("favorita", "favorita_1000", 7, 30, 1),
    "wiki": ("wiki", "wiki_1000", 7, 30, 1),
    "m5": ("m5", "m5_all_447d", 7, 28, 1),
    "pasta": ("pasta", None, 7, 14, 4),
    "rossmann": ("rossmann_2014", None, 7, 28, 1),
}
ROLES: dict[str, dict[str, Any]] = {
    "traffic": {"future": ["weekday"], "categorical": ["weekday"], "season": 24},
    "m5": {"available": "available"},
    "pasta": {"future": ["promotion"], "static": ["brand"]},
    "rossmann": {
        "future": ["open", "promo", "state_holiday", "school_holiday"],
        "past": ["customers"],
        "static": ["store_type", "assortment", "competition_distance"],
    },
}


@dataclass(frozen=True)
class Data:
    """A long table, sorted, with a row for each step. The last ``windows`` horizons are the
    test."""

    name: str
    table: pd.DataFrame
    season: int
    horizon: int
    windows: int = 1
    roles: dict[str, Any] = field(default_factory=dict)
    comparable: bool = False

    @property
    def size(self) -> str:
        """For a table's caption."""
        lengths = self.table.groupby("unique_id").size()
        warning = "" if self.comparable else "; not comparable with the paper's"
        return (
            f"{self.name}: {len(lengths):,} series of up to {lengths.max():,} steps, test "
            f"{self.windows} x {self.horizon}{warning}"
        )

    def only(self, ids: Any) -> Self:
        """Some of the series."""
        return replace(self, table=self.table[self.table["unique_id"].isin(ids)])

    def earlier(self) -> Self:
        """Without the test windows, so that the ones before take their place."""
        return replace(self, table=next(self.splits())[0])

    def splits(self) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """The history and the rows to forecast, for each window in time order."""
        window = self.table.groupby("unique_id").cumcount(ascending=False) // self.horizon
        for back in reversed(range(self.windows)):
            yield self.table[window > back], self.table[window == back]


def file_of(name: str, folder: Path, full: bool = False) -> Path:
    """The full table or else, unless only the ``full`` one will do, the extract. If there is none,
    the smaller one is downloaded."""
    files = list(filter(None, PROTOCOLS[name][: 1 if full else 2]))
    for file in files:
        if (path := folder / f"{file}.parquet").exists():
            return path
    try:
        return prepare(files[-1], folder / "downloads", folder)
    except Unavailable as error:
        raise SystemExit(f"{folder / files[-1]}.parquet is missing. {error}") from error


def load(name: str, folder: Path, series: int | None = None) -> Data:
    """The data set ``name``; with ``series``, at most so many, the same ones each time."""
    (full, _, season, horizon, windows), path = PROTOCOLS[name], file_of(name, folder)
    table, roles = pd.read_parquet(path).astype({"unique_id": str}), ROLES.get(name, {})
    ids = table["unique_id"].unique()
    kept = np.random.default_rng(0).permutation(ids)[:series]
    table = tj.read_table(table[table["unique_id"].isin(kept)])
    if name == "m5" and "available" not in table:  # without prices, from the first sale on
        table["available"] = (table.groupby("unique_id")["y"].cummax() > 0).astype(int)
    if name == "traffic" and "weekday" not in table:
        roles = {}
    named = [roles.get(kind, []) for kind in ("future", "past", "static")]
    columns = [
        "unique_id",
        "ds",
        "y",
        *(c for each in named for c in each),
        *({"available"} & set(roles)),
    ]
    table = _with_absent_rows(table[columns])
    return Data(
        name, table, season, horizon, windows, roles, path.stem == full and len(kept) == len(ids)
    )


def _with_absent_rows(table: pd.DataFrame) -> pd.DataFrame:
    """An absent row gets an empty target and the covariates of the row before it."""
    every = tj.read_table(table[["unique_id", "ds", "y"]], absent="zero")[["unique_id", "ds"]]
    every = every[every["ds"] <= every["unique_id"].map(table.groupby("unique_id")["ds"].max())]
    if len(every) == len(table):
        return table
    full = every.merge(table, how="left", on=["unique_id", "ds"])
    return full.ffill().assign(y=full["y"])
