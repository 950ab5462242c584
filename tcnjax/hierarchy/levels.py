"""Which series add up to which sums. A sum is a group of series with the same labels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Int

from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.io.parsing.columns import joined_id
from tcnjax.io.raw import as_text

TOTAL = "total"
SERIES = "series"
EMPTY = "(empty)"
Sparse: TypeAlias = "scipy.sparse.csr_array"  # SciPy imports its parts on first use; they are slow


@dataclass(frozen=True)
class Level:
    """The series grouped by ``columns``. ``labels`` has those and ``unique_id`` for each sum."""

    columns: tuple[str, ...]
    labels: pd.DataFrame
    owners: Int[np.ndarray, " series"]  # the sum that each series is in

    @classmethod
    def of(cls, history: History, columns: Sequence[str]) -> "Level":
        """Only the combinations that occur, in the order of their labels."""
        owners = np.zeros(len(history), np.int64)
        for name in columns:
            codes = _codes(history.labels[name])
            owners = np.unique(owners * len(codes) + codes, return_inverse=True)[1]
        firsts = np.unique(owners, return_index=True)[1]
        labels = history.labels[list(columns)].iloc[firsts].reset_index(drop=True)
        paths = zip(*(as_text(labels[name]) for name in columns), strict=True)
        names = [joined_id(path) if len(path) > 1 else path[0] or EMPTY for path in paths]
        labels.insert(0, "unique_id", names or [TOTAL])
        return cls(tuple(columns), labels, owners)

    @cached_property
    def matrix(self) -> Sparse:
        """Sums by series: 1 where the series is in the sum."""
        return membership(self.owners)


def membership(owners: Int[np.ndarray, " series"]) -> Sparse:
    """Groups by series: 1 in the row of each series' owner."""
    series = np.arange(len(owners))
    return scipy.sparse.csr_array((np.ones(len(series), np.float32), (owners, series)))


def level_name(columns: Sequence[str]) -> str:
    """Such as ``state/store``."""
    name = joined_id(columns)
    return f"by {name}" if name in (TOTAL, SERIES) else name or TOTAL


def levels_of(history: History) -> list[Level]:
    """The total, then each level of the hierarchy."""
    return [Level.of(history, columns) for columns in history.covariates.levels]


@dataclass(frozen=True)
class Sums:
    """The sums that are worth a forecast of their own, a block for each level, the finest first.

    A sum of one series is left out, and so is one of the same series as an earlier sum.
    """

    names: list[str]
    blocks: list[Sparse]
    matrix: Sparse  # all the blocks, one below the other

    @classmethod
    def of(cls, history: History) -> "Sums":
        """Those of all the levels of ``history``."""
        marks = np.random.default_rng(0).integers(2**63, size=len(history), dtype=np.uint64)
        seen, names, blocks = marks, [], []
        for level in sorted(levels_of(history), key=lambda level: -len(level.labels)):
            own = level.matrix.astype(np.uint64) @ marks  # equal only for the same series
            fresh = np.flatnonzero(~np.isin(own, seen))
            seen = np.append(seen, own)
            names += [
                f"{joined_id(level.columns)}: {name}"
                for name in level.labels["unique_id"].iloc[fresh]
            ]
            blocks += [level.matrix[fresh]] * bool(len(fresh))
        none = scipy.sparse.csr_array((0, len(history)), dtype=np.float32)
        return cls(names, blocks, scipy.sparse.vstack([none, *blocks], "csr"))

    def __len__(self) -> int:
        return len(self.names)

    def with_rows(self) -> Iterator[tuple[Sparse, slice]]:
        """Each block, and its rows in ``matrix``."""
        return zip(self.blocks, ragged.spans(self._sizes), strict=True)

    @cached_property
    def level(self) -> Int[np.ndarray, " sums"]:
        """The block that each sum is in."""
        return ragged.ranges(self._sizes)[0]

    @property
    def _sizes(self) -> ragged.Sizes:
        return np.array([block.shape[0] for block in self.blocks], int)


def added(matrix: Sparse, values: np.ndarray) -> np.ndarray:
    """``matrix @ values``, over the first axis of an array of any shape."""
    return (matrix @ values.reshape(len(values), -1)).reshape(matrix.shape[0], *values.shape[1:])


def _codes(labels: pd.Series) -> Int[np.ndarray, " series"]:
    """Numbers in the order of the labels. All kinds of empty label are one."""
    if pd.api.types.is_numeric_dtype(labels):
        return pd.factorize(labels, sort=True)[0] + 1
    return pd.factorize(pd.Series(as_text(labels)), sort=True)[0]
