"""Reading the items and their suppliers. An item that cannot be used is left out."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from tcnjax.data import ragged
from tcnjax.data.history import History
from tcnjax.data.ragged import Sizes
from tcnjax.errors import InputError, listing
from tcnjax.inventory.cells import (
    NO_ORDER,
    UNKNOWN,
    Faults,
    Rows,
    Table,
    numbers_in,
    roughly,
    words_in,
)
from tcnjax.io.parsing.extras import mask_missing
from tcnjax.io.parsing.numbers import NO, YES
from tcnjax.notes import warning

_TARGETS = ("service_level", "fill_rate")
_COSTS = ("holding_cost", "shortage_cost", "order_cost", "unit_cost")
_TIMES = ("lead_time", "review", "shelf_life", "life_left")
_NUMBERS = ("on_hand", *_TIMES, *_TARGETS, *_COSTS, "pack", "minimum")
ITEM_COLUMNS = (*_NUMBERS, "backorders", "supplier")
SUPPLIER_COLUMNS = ("supplier", "minimum", "maximum", "order_cost", "unit")
_YES_OR_NO = dict.fromkeys(("", "0", *NO), 0) | dict.fromkeys(("1", *YES), 1)
Columns = dict[str, np.ndarray]
Refuse = Callable[[Rows, str, str], None]  # some rows, a column, and what it must be


def read_items(
    table: Table, suppliers: Table | None, history: History, horizon: int, faults: Faults
) -> Columns:
    """The fields of ``Items`` that the two tables give, for each series. NaN is not given."""
    raw, ids, used = table.rows(history)
    series, faults.listed = history.positions(ids), ids
    mask_missing(raw, table.reading)
    refuse = partial(faults.leave_out_rows, raw, series)
    rows = np.bincount(series[series >= 0], minlength=len(history))
    faults.leave_out(rows == 0, "no row", "the items have no row for them.")
    faults.leave_out(rows > 1, "several rows", "the items have more than one row for them.")
    column = {}
    for name in _NUMBERS:
        column[name], unreadable = numbers_in(raw, name, table.reading)
        refuse(unreadable, name, "must be a number")
    answers = words_in(raw, "backorders").str.lower().map(_YES_OR_NO)
    refuse(answers.isna().to_numpy(), "backorders", "must be yes or no")
    column["backorders"] = (answers == 1).to_numpy()
    column["review"] = np.nan_to_num(column["review"], nan=1)
    column["lead_time"] = column["lead_time"].round(6)
    _check(column, refuse)
    if suppliers:
        terms, units = _terms(suppliers, Table(raw, table.reading), series, column, faults)
        column, used = column | terms, [*used, *units]
    row_of = np.zeros(len(history), int)
    row_of[series[series >= 0]] = np.flatnonzero(series >= 0)
    column = {name: values[row_of] for name, values in column.items()}
    reach = np.where(faults.usable, np.ceil(column["lead_time"] + column["review"]), 0)
    why = f"lead_time and review go beyond the horizon of {horizon}. Fit with one of at "
    why += f"least {reach.max(initial=0):g}."
    faults.leave_out(reach > horizon, "horizon", why)
    faults.of_table(raw, ids[series < 0], UNKNOWN[0], NO_ORDER + "they have no forecast.")
    faults.spare(raw, "items", used, ITEM_COLUMNS)
    is_whole = [not (history.y[own] % 1 > 0).any() for own in ragged.spans(history.extents)]
    return column | {"pack": np.where(np.isnan(column["pack"]), is_whole, column["pack"])}


def _check(column: Columns, refuse: Refuse) -> None:
    given = {name: ~np.isnan(values) for name, values in column.items()}
    refuse(~given["on_hand"], "on_hand", "must be a number")
    owes = (column["on_hand"] < 0) & ~column["backorders"]
    refuse(owes, "on_hand", "cannot be negative without backorders")
    refuse(~(column["lead_time"] >= 0), "lead_time", "must be a number of steps, at least 0")
    for name in ("review", "shelf_life"):
        wrong = (column[name] < 1) | (column[name] % 1 > 0)
        refuse(wrong, name, "must be a whole number of steps, at least 1")
    for name in _TARGETS:
        wrong = (column[name] <= 0) | (column[name] >= 1)
        refuse(wrong, name, "must lie between 0 and 1, such as 0.95")
    for name in ("holding_cost", "pack"):
        refuse(column[name] <= 0, name, "must be above 0")
    for name in ("shortage_cost", "order_cost", "unit_cost", "minimum"):
        refuse(column[name] < 0, name, "cannot be negative")
    life, left = column["shelf_life"], column["life_left"]
    wrong = given["life_left"] & ~((left <= life) & (left >= 1)) & (column["on_hand"] > 0)
    refuse(wrong, "life_left", "must lie between 1 and the shelf_life")
    column["life_left"] = np.where(column["on_hand"] > 0, left, np.nan)
    has_target, has_costs = given["service_level"] | given["fill_rate"], given["holding_cost"]
    refuse(has_target & (life < column["review"]), "shelf_life", "must last until the next review")
    needs_holding = given["shortage_cost"] | (column["order_cost"] > 0)
    refuse(
        needs_holding & ~has_costs, "holding_cost", "is needed with a shortage_cost or order_cost"
    )
    refuse(
        ~has_target & ~has_costs, "service_level", "is needed, or else a fill_rate or the two costs"
    )
    refuse(~has_target & ~given["shortage_cost"], "shortage_cost", "is needed with a holding_cost")
    unpriced = has_costs & given["shelf_life"] & ~given["unit_cost"]
    refuse(unpriced, "unit_cost", "is needed with a shelf_life, as the cost of waste")


def _terms(
    table: Table, items: Table, series: Sizes, column: Columns, faults: Faults
) -> tuple[Columns, list[str]]:
    """What its supplier asks of each row of the ``items``, and the columns that limits are in."""
    raw, own = table.cells.copy(), items.cells
    if "supplier" not in own.frame:
        raise InputError(
            f"The column 'supplier' is missing among {listing(own.frame.columns, 20)}. Name it in "
            "columns (--column supplier=NAME)."
        )
    mask_missing(raw, table.reading)
    names, theirs = (words_in(x, "supplier") for x in (raw, own))
    keys, wanted = (x.map(lambda name: roughly(name) or name) for x in (names, theirs))
    found = pd.Series(np.arange(len(keys)), keys)[~keys.duplicated(keep="last").to_numpy()]
    row = found.drop("", errors="ignore").reindex(wanted, fill_value=-1).to_numpy()

    def refuse(wrong: Rows, name: str, rule: str) -> None:
        if (theirs := np.append(wrong, False)[row] & (series >= 0)).any():
            why = f"their supplier's {name} {rule}, in {raw.where(int(row[theirs][0]))}."
            faults.leave_out(
                np.isin(np.arange(len(faults.usable)), series[theirs]), f"supplier {name}", why
            )

    refuse(keys.duplicated().to_numpy(), "name", "is there a second time")
    terms = {}
    for name in SUPPLIER_COLUMNS[1:4]:
        terms[name], unreadable = numbers_in(raw, name, table.reading)
        refuse(unreadable | (terms[name] < 0), name, "must be a number of at least 0")
    refuse(terms["minimum"] > terms["maximum"], "minimum", "is above its maximum")
    low, high, cost = (np.append(values, np.nan)[row] for values in terms.values())
    units, size = words_in(raw, "unit").replace("", "unit_cost"), np.ones(len(row))
    for unit in units.unique():
        name = own.find(unit) or unit
        if name not in own.frame and unit != "unit_cost":
            refuse((units == unit).to_numpy(), "unit", f"{unit!r} is no column of the items")
        limited = np.append(units == unit, False)[row] & ((low > 0) | (high >= 0))
        size[limited] = numbers_in(own, name, items.reading)[0][limited]
        rule = "must be above 0, since the supplier's limits are in it"
        faults.leave_out_rows(own, series, limited & ~(size > 0), name, rule)
    lacking = (cost > 0) & np.isnan(column["holding_cost"])
    faults.leave_out_rows(own, series, lacking, "holding_cost", "is needed with an order_cost")
    faults.notes += [note for note in raw.notes if note.severity == "warning"]
    faults.spare(raw, "suppliers", (), SUPPLIER_COLUMNS)
    if len(unused := names[~keys.isin(wanted) | (keys == "")]):
        text = f"No item has the suppliers {listing(unused)}, so their terms hold for none."
        faults.notes.append(warning("supplier_limit", text, "unused"))
    joint = {"joint_minimum": low, "joint_maximum": high, "joint_cost": cost}
    return {"supplier": row + 1, "size": size, **joint}, list(units.unique())
