"""The training log, and each member's share of it.

A row has the ``LOG_COLUMNS``. In a Combination, ``within`` is the path of numbers to the member
that it is of. In an Ensemble, ``members`` has each one's own values.
"""

from typing import Any

import pandas as pd

from tcnjax.notes import Note, warning
from tcnjax.training.state import LOG_COLUMNS

Log = list[dict[str, Any]]
_SHOWN = ["seed", "learning_rate", "score", "loss", "dropped"]


def as_frame(log: Log) -> pd.DataFrame:
    """Its ``LOG_COLUMNS``."""
    return pd.DataFrame(log, columns=LOG_COLUMNS).astype({"loss": float, "validation": float})


def of_member(log: Log, number: int) -> Log:
    """One member's rows."""
    rows = []
    for row in log:
        if row.get("within"):
            rows += [{**row, "within": row["within"][1:]}] * (row["within"][0] == number)
        elif row.get("members"):
            rows.append({**row, **row["members"][number], "members": None})
        else:
            rows.append(row)
    return rows


def last_members(log: Log) -> list[dict[str, Any]]:
    """How each member of an Ensemble ended; none for any other model."""
    return (log[-1].get("members") or []) if log and not log[-1].get("within") else []


def member_table(log: Log) -> pd.DataFrame:
    """A row for each member of an Ensemble."""
    table = pd.DataFrame(last_members(log), columns=_SHOWN).rename_axis("member")
    return table.astype({"score": float, "loss": float})


def dropped_notes(log: Log) -> list[Note]:
    """A note for each reason why members were dropped."""
    found: dict[str, list[str]] = {}
    for number, member in enumerate(last_members(log)):
        if reason := member["dropped"]:
            settings = f"seed {member['seed']}, learning rate {member['learning_rate']:g}"
            found.setdefault(reason, []).append(f"{number} ({settings})")
    return [
        warning("dropped_member", f"Dropped member {', '.join(names)} from the forecast: {reason}.")
        for reason, names in found.items()
    ]
