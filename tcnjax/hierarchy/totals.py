"""Finding totals that a table already holds, which a hierarchy would count twice."""

import re
from itertools import product

import numpy as np
from jaxtyping import Bool, Float

from tcnjax.data.history import History
from tcnjax.errors import InputError, listing
from tcnjax.hierarchy.levels import levels_of, membership
from tcnjax.hierarchy.summing import Aligned
from tcnjax.io.raw import as_text
from tcnjax.notes import Note, warning

BySteps = Float[np.ndarray, "series steps"]
_WORD = re.compile(
    r"(?<![a-z])((sub)?tota(l|ls|le|al)|all|sum|overall|aggregated?|gesamt)(?![a-z])"
)
_CLOSE = 0.02
_STEPS = 200
_FEWEST_STEPS = 8


def refuse_totals(history: History) -> None:
    """Refuse a series, or a group of them, that equals the rest of a sum that it is in."""
    y, levels = np.nan_to_num(Aligned(history).y[:, -_STEPS:].astype(float)), levels_of(history)
    sizes, names = np.abs(y).sum(1), np.array(history.names)
    text = _labels(history)
    words = np.array([len(_WORD.findall(" ".join(one).lower())) for one in zip(*text, strict=True)])
    groupings = [np.arange(len(y)), *(level.owners for level in levels[1:])]
    for level, groups in product(levels, groupings):
        _, firsts, parts = np.unique(level.owners * len(y) + groups, True, True)
        whole, owners = np.bincount(level.owners, sizes), level.owners[firsts]
        from_half = np.abs(np.bincount(parts, sizes) - whole[owners] / 2)
        halves = np.flatnonzero(from_half < whole[owners] / 10)
        own = membership(parts)[halves] @ y
        rest = level.matrix[owners[halves]] @ y - own
        for part in halves[_agree(own, rest, _CLOSE * np.abs(own) + 0.5 * (np.abs(own) > 20))]:
            inside = parts == part
            others = (level.owners == owners[part]) & ~inside
            if words[inside].min() > words[others].min() or _is_total(y[inside], y[others]):
                raise InputError(
                    f"The series {listing(names[inside], 3)} is the total of "
                    f"{listing(names[others], 3)}, so the hierarchy would count those twice. "
                    "Remove the rows of totals."
                )


def _labels(history: History) -> list[list[str]]:
    """The ids, then each column of the hierarchy, as text."""
    return [
        history.names,
        *(as_text(history.labels[name]) for name in history.covariates.level_columns),
    ]


def _agree(one: BySteps, other: BySteps, tolerance: BySteps | float) -> Bool[np.ndarray, " series"]:
    """At most of the steps that are not 0. A hole in one of the parts spoils the others."""
    return ((np.abs(one - other) <= tolerance) & (one != 0)).sum(1) > 0.8 * (one != 0).sum(1)


def _is_total(own: BySteps, others: BySteps) -> bool:
    """Whether the values alone prove it. They do not if the others are only smaller copies."""
    change = np.abs(np.diff(own[0])).sum() / own.shape[1]
    if len(own) > 1 or np.count_nonzero(own) < _FEWEST_STEPS or change < 1e-4 * np.abs(own).mean():
        return False
    rounding = 0.5 * np.sqrt(len(others)) * (own % 1 == 0).all()
    tolerance = min(_CLOSE * change + rounding, 0.2 * change)
    if not _agree(own, others.sum(0, keepdims=True), tolerance)[0]:
        return False
    own, others = own - own.mean(), others - others.mean(1, keepdims=True)
    unlike = others - (others @ own.T) / (own @ own.T) * own
    return np.abs(unlike).mean(1).sum() > 5 * _CLOSE * change


def named_totals(history: History) -> list[Note]:
    """A warning about labels that say they are totals, though their values do not add up so."""
    texts = _labels(history)
    if not (found := sorted({x for text in texts for x in text if _WORD.fullmatch(x.lower())})):
        return []
    text = (
        f"The label {listing(found)} is counted as a part like any other, since its values are not "
        "the sum of the others. If it is a total, remove its rows."
    )
    return [warning("named_total", text)]
