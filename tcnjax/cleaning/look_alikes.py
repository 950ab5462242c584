"""A new item borrows the history of a look-alike, until it has enough of its own.

The borrowed values are shown to the model alone. They are never stored as the item's sales.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tcnjax.cleaning.cleaner import Cleaned
from tcnjax.cleaning.kinds import has_fractions
from tcnjax.cleaning.screen import without
from tcnjax.data import ragged
from tcnjax.data.history import History, joined
from tcnjax.data.ragged import Sizes
from tcnjax.notes import about
from tcnjax.uncertainty.changes import in_whole_units

_DOUBT = 0.3  # how far a planner's factor is assumed to be off, as a share of it
_RECENT = 56  # steps on each side of a launch that show a level and its noise
_OWN_STEPS = 28  # with so many days, real items did no better for a look-alike
_OWN_SEASONS = 4
_BORROWED = "The forecast of $count series rests on a look-alike's history: $ids."
_NO_HISTORY = (
    "$count series have no history of their own, so their forecast is a guess: $ids. To name a "
    "look-alike, use update(like=) (tcnjax update --like)."
)


class Link(NamedTuple):
    """The item ``name`` sells ``factor`` times as much as the item ``like``."""

    name: str
    like: str
    factor: float
    since: int  # the tick at which the table ended when this was said


@dataclass(frozen=True)
class LookAlikes:
    """With the cleaned history of the items that lend theirs, which may since have ended."""

    links: Sequence[Link] = ()
    lenders: History | None = None

    def before_launch(self, history: History) -> History:
        """An item that had not sold when it got its look-alike was not on sale until then."""
        early = []
        for link, series in zip(*self._among(history), strict=True):
            steps = np.clip(link.since - history.first_ticks[series], 0, history.lengths[series])
            sold = np.abs(history.y[history.offsets[series] :][:steps]) > 0
            early += [history.offsets[series] + np.arange(np.append(sold, True).argmax())]
        return without(history, np.concatenate(early)) if early else history

    def lent_to(self, cleaned: Cleaned) -> Cleaned:
        """Each new item gets its look-alike's steps before its first value."""
        history, (links, series) = cleaned.history, self._among(cleaned.history)
        empty, doubt, notes = history.valued_lengths() == 0, np.zeros(len(history)), cleaned.notes
        if links and self.lenders:
            theirs = self.lenders.positions([link.like for link in links])
            pairs = zip(links, series, theirs, strict=True)
            pieces = {
                own: _borrowed(link, history, own, self.lenders, it) for link, own, it in pairs
            }
            pieces = {own: piece for own, piece in pieces.items() if len(piece.y)}
            history, series = _prefixed(history, self.lenders, pieces), np.array([*pieces], int)
            empty[series], doubt[series] = False, [piece.doubt for piece in pieces.values()]
            notes = notes + about(history.ids(series), "borrowed", _BORROWED, "info")
        notes = notes + about(history.ids(empty), "no_history", _NO_HISTORY)
        return Cleaned(history, cleaned.anomalies, notes, doubt)

    def with_links(self, links: Sequence[Link]) -> "LookAlikes":
        """An item's later link takes the place of its earlier one."""
        return replace(self, links=[*{link.name: link for link in (*self.links, *links)}.values()])

    def renewed(self, links: Sequence[Link], seen: History, season: int) -> "LookAlikes":
        """With further ``links``, and the lenders' latest values from ``seen``, a cleaned history.
        A link ends once the item's own values are enough."""
        enough = max(_OWN_STEPS, _OWN_SEASONS * season)
        counts = dict(zip(seen.names, ragged.sums(~np.isnan(seen.y), seen.extents), strict=True))
        kept = [link for link in self.with_links(links).links if counts.get(link.name, 0) < enough]
        if not (wanted := [*dict.fromkeys(link.like for link in kept)]):
            return LookAlikes()
        # A lender that is new itself passes on what it has borrowed.
        sources = [self.lent_to(Cleaned(seen)).history, *filter(None, [self.lenders])]
        parts = []
        for source in sources:
            found = source.positions(wanted)
            parts.append(source.select(found[found >= 0]).with_steps_ahead(0))
            wanted = [name for name, at in zip(wanted, found, strict=True) if at < 0]
        return LookAlikes(kept, replace(joined([*filter(len, parts)]), log=None))

    def only_of(self, history: History) -> "LookAlikes":
        """Without the links of the items that ``history`` no longer has."""
        links = self._among(history)[0]
        return replace(self, links=links) if links else LookAlikes()

    def _among(self, history: History) -> tuple[list[Link], Sizes]:
        if not self.links:
            return [], np.zeros(0, int)
        found = history.positions([link.name for link in self.links])
        return [self.links[n] for n in np.flatnonzero(found >= 0).tolist()], found[found >= 0]


class _Piece(NamedTuple):
    """What an item borrows. It begins where the lender does, and ends before the item's own."""

    lender: int
    y: Float[np.ndarray, " steps"]
    doubt: float  # about the item's level, as a share of it


def _borrowed(link: Link, history: History, series: int, lenders: History, lender: int) -> _Piece:
    """The item's first values correct the factor, as far as they are more than noise."""
    own = history.y[history.offsets[series] :][: history.lengths[series]]
    seen = np.flatnonzero(~np.isnan(own))[:_RECENT]
    apart = history.first_ticks[series] - lenders.first_ticks[lender]
    steps = max(apart + (seen[0] if len(seen) else len(own)), 0)
    one = lenders.select(np.array([lender]), np.array([steps]))
    theirs = link.factor * one.y
    if not len(recent := theirs[~np.isnan(theirs)][-_RECENT:]):
        return _Piece(lender, recent, 0.0)
    ratio, weight = 1.0, 0.0
    if len(seen) and (level := recent.mean()) > 0:
        noise = recent.var() / level**2 / len(seen)
        weight = _DOUBT**2 / (_DOUBT**2 + noise)
        ratio = max(1 + weight * (own[seen].mean() / level - 1), 0)
    y = ratio * theirs
    if not has_fractions(one)[0]:
        y = np.where(np.isnan(y), np.nan, in_whole_units(np.nan_to_num(y), 0.5))
    return _Piece(lender, y, _DOUBT * np.sqrt(1 - weight))


def _prefixed(history: History, lenders: History, pieces: dict[int, _Piece]) -> History:
    """The borrowed steps have the lender's covariates, which explain its values."""
    first_ticks, steps = history.first_ticks.copy(), np.zeros(len(history), int)
    lender = np.zeros(len(history), int)
    for own, piece in pieces.items():
        lender[own], steps[own] = piece.lender, len(piece.y)
        first_ticks[own] = lenders.first_ticks[piece.lender]
    longer = history.first_ticks - first_ticks
    series, step = ragged.ranges(history.extents + longer)
    is_borrowed, lender = step < steps[series], lender[series]
    theirs = np.where(
        step < lenders.extents[lender], len(history.y) + lenders.offsets[lender] + step, -1
    )
    rows = np.where(is_borrowed, theirs, (history.offsets - longer)[series] + step)
    shared = {name: column for name, column in lenders.columns.items() if name in history.columns}
    result = replace(
        history,
        first_ticks=first_ticks,
        lengths=history.lengths + longer,
        extents=history.extents + longer,
        **joined([history, replace(lenders, columns=shared)]).at_rows(rows),
    )
    result.y[is_borrowed] = np.concatenate([[], *(pieces[own].y for own in sorted(pieces))])
    return result
