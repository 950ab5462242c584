"""Series of different lengths, held end to end in one array."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from tcnjax.threads import in_threads

T = TypeVar("T")
Sizes = Int[np.ndarray, " series"]
_IN_CACHE = 2**17  # rows


def starts(sizes: Sizes) -> Sizes:
    """Where each series begins."""
    return np.cumsum(sizes) - sizes


def ranges(sizes: Sizes) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """For each row, its series and its step within that series."""
    series = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    return series, np.arange(len(series), dtype=np.int32) - starts(sizes).astype(np.int32)[series]


def sums(values: Shaped[np.ndarray, " rows"], sizes: Sizes) -> Shaped[np.ndarray, " series"]:
    """The sum over each series, in float64; 0 for an empty one."""
    totals = np.zeros(len(sizes))
    if (filled := sizes > 0).any():
        totals[filled] = np.add.reduceat(values, starts(sizes)[filled], dtype=np.float64)
    return totals


def means(values: Shaped[np.ndarray, " rows"], sizes: Sizes) -> Shaped[np.ndarray, " series"]:
    """The mean over each series, skipping NaN; NaN where that leaves nothing."""
    known = ~np.isnan(values)
    counts = sums(known, sizes)
    return sums(np.where(known, values, 0), sizes) / np.where(counts > 0, counts, np.nan)


def maxima(values: Float[np.ndarray, " rows"], sizes: Sizes) -> Float[np.ndarray, " series"]:
    """The highest value of each series, skipping NaN; NaN where that leaves nothing."""
    found = np.full(len(sizes), np.nan, values.dtype)
    if (filled := sizes > 0).any():
        found[filled] = np.fmax.reduceat(values, starts(sizes)[filled])
    return found


def medians(values: Float[np.ndarray, "*cells n"]) -> Float[np.ndarray, "*cells"]:
    """The median along the last axis, skipping NaN; NaN where that leaves nothing."""
    count = np.sum(~np.isnan(values), -1, keepdims=True)
    middle = np.concatenate([np.maximum(count - 1, 0), count], -1) // 2
    return np.take_along_axis(np.sort(values), middle, -1).mean(-1)


def last_known(known: Bool[np.ndarray, " rows"], sizes: Sizes) -> Int[np.ndarray, " rows"]:
    """For each row, the latest known row of its series; its series' first if there is none."""
    rows = np.where(known, np.arange(len(known), dtype=np.int32), 0)
    firsts = starts(sizes)[sizes > 0]
    rows[firsts] = firsts
    return np.maximum.accumulate(rows)


def spans(sizes: Sizes) -> Iterator[slice]:
    """The rows of each series."""
    return map(slice, starts(sizes).tolist(), np.cumsum(sizes).tolist())


def in_blocks(work: Callable[[slice, slice], T], sizes: Sizes) -> list[T]:
    """``work(series, rows)`` on blocks of whole series, on the host's cores; at least once.

    A block stays in the cache for all the passes over it, and its temporary arrays are small.
    """
    edges = np.append(0, np.cumsum(sizes))
    cuts = np.unique(np.searchsorted(edges, np.arange(_IN_CACHE, edges[-1], _IN_CACHE)))
    firsts = [0, *cuts[cuts < len(sizes)].tolist(), len(sizes)]
    return in_threads(
        lambda series: work(series, slice(int(edges[series.start]), int(edges[series.stop]))),
        [slice(*ends) for ends in pairwise(firsts)],
    )
