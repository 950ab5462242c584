"""What all the series of a table did at each of its latest times."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tcnjax.data import ragged
from tcnjax.data.ragged import Sizes

_TICKS = 4096  # that are kept
_LARGEST = 20  # in usual sizes: the most that one value counts for


class Activity(NamedTuple):
    """Sums over the series, so those of a table's parts add up to its own."""

    ticks: Sizes  # in a row, up to the table's last value
    series: Float[np.ndarray, " ticks"]  # that have a value
    selling: Float[np.ndarray, " ticks"]  # whose value is not 0
    volume: Float[np.ndarray, " ticks"]  # each value counts in its series' usual size
    records: Float[np.ndarray, " ticks"]  # series that have their largest value there

    @classmethod
    def of(cls, y: Float[np.ndarray, " rows"], sizes: Sizes, first_ticks: Sizes) -> "Activity":
        """Of series that lie end to end."""

        def of_block(series: slice, rows: slice) -> Activity:
            size, own = np.abs(y[rows], dtype=np.float32), sizes[series]
            ticks = np.repeat(first_ticks[series] - ragged.starts(own), own) + np.arange(len(size))
            volume = np.minimum(size / np.repeat(usual_sizes(size, own), own), _LARGEST)
            records = size == np.repeat(ragged.maxima(size, own), own)
            records &= np.repeat(ragged.sums(records, own) == 1, own)
            return cls._summed(ticks, ~np.isnan(size), size > 0, np.nan_to_num(volume), records)

        return cls.joined(ragged.in_blocks(of_block, sizes))

    @classmethod
    def joined(cls, parts: Iterable["Activity"]) -> "Activity":
        """Of all their series."""
        return cls._summed(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def _summed(cls, ticks: Sizes, *columns: np.ndarray) -> "Activity":
        valued = ticks[columns[0] > 0]
        end = valued.max() + 1 if len(valued) else 0
        count = int(min(end - valued.min(initial=end), _TICKS))
        places = np.clip(ticks - (end - count - 1), 0, count + 1)
        sums = (np.bincount(places, column, count + 2)[1:-1] for column in columns)
        return cls(np.arange(end - count, end), *sums)


def usual_sizes(size: Float[np.ndarray, " rows"], sizes: Sizes) -> Float[np.ndarray, " series"]:
    """The geometric mean of each series' values above 0; 1 if it has none."""
    logs = np.log(np.where(size > 0, size, 1))
    return np.exp(ragged.sums(logs, sizes) / np.maximum(ragged.sums(size > 0, sizes), 1))
