"""Packing windows of any length into rows of one shape, so that little work goes to padding."""

import bisect
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tcnjax.methods.chronos2.inputs import Shape
from tcnjax.methods.chronos2.network import Tokens
from tcnjax.models.settings import Summary

Slot = Int[np.ndarray, " members"]  # the windows that lie side by side in a stretch of a row
_FEWEST_IN_A_ROW = 3  # series of the usual length, so that a row's unused end is a small part of it


class RowShape(NamedTuple):
    """The shape that the network is compiled for."""

    at_once: int
    members: int  # series side by side
    tokens: int
    slots: int  # the most in a row

    @classmethod
    def of(
        cls, shape: Shape, data: Summary, needed: int, members: int, devices: int, budget: int
    ) -> "RowShape":
        """For a table like ``data``, with about ``budget`` tokens of a lane on each device.

        A model has at most two: the second is for windows that have ``needed`` more tokens than a
        row of usual ones has.
        """
        usual = int(shape.tokens(data.steps // data.series + data.horizon))  # a series grows
        longest, each = shape.before + 1 + shape.after, -(-data.series // (members * devices))
        in_row = max(-(-longest // usual), _FEWEST_IN_A_ROW) if members == 1 else 1
        tokens = min(in_row, each) * usual
        tokens = tokens if needed <= tokens else longest
        slots = min(2 * -(-tokens // int(shape.tokens(data.length))), tokens // (shape.after + 1))
        count = np.clip(budget // (tokens * members), 1, -(-each // (tokens // usual)))
        return cls(devices * int(count), members, tokens, slots)


class Call(NamedTuple):
    """Where the windows of one call lie. -1 is padding."""

    windows: Int[np.ndarray, " windows"]  # their numbers among all
    owner: Int[np.ndarray, "rows members slots"]  # positions in `windows`
    slot: Int[np.ndarray, "rows tokens"]
    back: Int[np.ndarray, "rows tokens"]  # how many tokens of its slot follow
    ends: Int[np.ndarray, "rows slots"]

    def packed(self, each: Tokens, groups: Int[np.ndarray, " all"], after: int) -> Tokens:
        """``each`` has a row for each of the call's windows."""
        lanes, length = each.present.shape[1:]
        owner = np.take_along_axis(self.owner, self.slot[:, None], 2)
        owner[np.broadcast_to(self.slot[:, None] < 0, owner.shape)] = -1
        owner, source = owner[:, :, None], length - 1 - self.back
        cells = (owner, np.arange(lanes)[:, None], source[:, None, None])
        present = each.present[cells] & (owner >= 0)
        group = np.broadcast_to(groups[self.windows][owner], present.shape).astype(np.int32)
        merged = (len(source), -1, source.shape[1])
        patches = each.patches[cells].reshape(*merged, each.patches.shape[-1])
        ahead = (self.ends[..., None] + np.arange(-after, 0, dtype=np.int32)).reshape(
            len(source), -1
        )
        rest = (self.slot, each.position[0][source], ahead)
        return Tokens(patches, present.reshape(merged), group.reshape(merged), *rest)

    def unpacked(
        self, found: Float[np.ndarray, "rows members wanted patch levels"]
    ) -> Float[np.ndarray, "windows after patch levels"]:
        """Each window's part of the network's output."""
        found = found.reshape(*self.owner.shape, -1, *found.shape[-2:])[self.owner >= 0]
        return found[np.argsort(self.owner[self.owner >= 0])]


def calls(
    lengths: Int[np.ndarray, " all"], groups: Int[np.ndarray, " all"], rows: RowShape
) -> Iterator[Call]:
    """Place windows of so many tokens. Those of a group lie side by side; one that is too large for
    that is cut into equal parts, in its order."""
    order = np.argsort(groups, kind="stable")
    whole = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(order) else []
    parts = [part for one in whole for part in np.array_split(one, -(-len(one) // rows.members))]
    beside = _bins([len(part) for part in parts], rows.members, rows.members)
    slots = [np.concatenate([parts[n] for n in chosen]) for chosen in beside]
    filled = _bins([int(lengths[slot].max()) for slot in slots], rows.tokens, rows.slots)
    for first in range(0, len(filled), rows.at_once):
        content = [[slots[n] for n in row] for row in filled[first : first + rows.at_once]]
        yield _call(content, lengths, rows)


def _call(
    content: Sequence[Sequence[Slot]], lengths: Int[np.ndarray, " all"], rows: RowShape
) -> Call:
    owner = np.full((rows.at_once, rows.members, rows.slots), -1)
    slot, back = (np.full((rows.at_once, rows.tokens), fill, np.int32) for fill in (-1, 0))
    ends, windows = np.full((rows.at_once, rows.slots), rows.tokens, np.int32), list[int]()
    for row, slots in enumerate(content):
        end = 0
        for number, members in enumerate(slots):
            begin, end = end, end + lengths[members].max()
            owner[row, : len(members), number] = len(windows) + np.arange(len(members))
            slot[row, begin:end], back[row, begin:end] = number, np.arange(end - begin)[::-1]
            ends[row, number] = end
            windows.extend(members)
    return Call(np.array(windows), owner, slot, back, ends)


def _bins(sizes: Sequence[int], room: int, most: int) -> list[list[int]]:
    """The items of each bin: again and again, the largest that still fits, up to ``most``."""
    left, bins = sorted(range(len(sizes)), key=sizes.__getitem__), list[list[int]]()
    while left:
        bins.append([left.pop()])
        free = room - sizes[bins[-1][0]]
        while len(bins[-1]) < most and (n := bisect.bisect(left, free, key=sizes.__getitem__)):
            bins[-1].append(left.pop(n - 1))
            free -= sizes[bins[-1][-1]]
    return bins
