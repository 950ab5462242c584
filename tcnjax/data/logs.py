"""Adding rows to a log, in which a row may be a further sale or one that is already there."""

from typing import Literal

import numpy as np
import pandas as pd

from tcnjax.errors import InputError

Overlap = Literal["add", "replace"] | None
FILE = " file"  # a checksum of the update that brought the row; no user's column begins so
_KEY = ["unique_id", "ds"]
_FEWEST = 3  # rows that show a repeated export; fewer may be alike by chance


def checksum(rows: pd.DataFrame) -> int:
    """The same for the same rows, in any order. It is never 0."""
    times = rows["ds"].dt.as_unit("us") if rows["ds"].dtype.kind == "M" else rows["ds"]
    plain = rows[[*_KEY, "y"]].assign(unique_id=rows["unique_id"].astype(str), ds=times)
    return int(pd.util.hash_pandas_object(plain, index=False).to_numpy().sum() >> 12) + 1


def refuse_overlap(rows: pd.DataFrame) -> InputError:
    """The refusal that names the choice, and the first of the ``rows`` in doubt."""
    count, (name, time) = len(rows.drop_duplicates(_KEY)), rows[_KEY].iloc[0]
    return InputError(
        f"The update has rows for {count:,} times that are already stored, and does not simply "
        f"repeat them; the first is {str(time).removesuffix(' 00:00:00')} of series {str(name)!r}. "
        "If they are further sales, pass overlap='add' (--overlap add). If the update has all rows "
        "of its series from their first time in it to their last, pass overlap='replace' "
        "(--overlap replace). Nothing was changed."
    )


def with_log_rows(
    old: pd.DataFrame, new: pd.DataFrame, overlap: Overlap, sums: bool
) -> pd.DataFrame:
    """The log after an update. A row at a new time is added, and a repeated one counts once.

    Where rows are not summed, they are readings, and a later one corrects the one at its time.
    """
    sold = old["y"].notna()
    before, now = (rows.dropna(subset="y").groupby(_KEY, observed=True)["y"] for rows in (old, new))
    keys = pd.MultiIndex.from_frame(old[_KEY])
    replaced = keys.isin(now.size().index) | (
        ~sold & keys.isin(pd.MultiIndex.from_frame(new[_KEY]))
    )
    spans = new.dropna(subset="y").groupby("unique_id", observed=True)["ds"].agg(["min", "max"])
    first, last = (spans[end].reindex(old["unique_id"]).array for end in ("min", "max"))
    within = sold & (old["ds"] >= first) & (old["ds"] <= last)
    if overlap == "add":
        replaced &= ~sold
    elif overlap == "replace":
        replaced |= within
    elif sums and (shared := replaced & sold).any():
        theirs, ours = (each.agg(["size", "sum"]) for each in (before, now))
        differs = ~np.isclose(theirs.reindex(keys), ours.reindex(keys)).all(1)
        # An export that repeats some rows of a series also has those between them.
        broken = old["unique_id"].isin(old["unique_id"][within & differs])
        if (doubted := shared & (broken | (shared.sum() < _FEWEST))).any():
            raise refuse_overlap(old[doubted & differs if (doubted & differs).any() else doubted])
    return pd.concat([old[~replaced], new], ignore_index=True)
