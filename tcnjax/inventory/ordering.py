"""From sample paths of demand to an order for each item. docs/orders.md explains the rule."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tcnjax.data.history import History
from tcnjax.inventory.items import Amounts, Items
from tcnjax.inventory.stock import Stock
from tcnjax.notes import Note
from tcnjax.uncertainty.paths import USUAL_PATHS, Paths, PathSource

ByPath = Float[np.ndarray, "series steps paths"]
_FINEST = 2.0**-20  # of the largest need: the least difference that float32 shows well
_SLACK = 1e-6  # of a pack, or of a cost; less is rounding error


class Orders(NamedTuple):
    """The order, and what to expect from its arrival until that of the next."""

    order: Amounts
    stockout_probability: Amounts
    expected_shortage: Amounts
    expected_stock: Amounts  # at the end
    shortage_before: Amounts  # within the lead time, which the order cannot change


def order_table(
    history: History, source: PathSource, stock: Stock, horizon: int, count: int
) -> tuple[pd.DataFrame, list[Note]]:
    """A row for each usable item, and notes on the others."""
    items, due, usable, notes = stock.for_series(history, horizon, horizon)
    order, *expected = orders_for(source, items, due, count)._asdict().items()
    times = history.times_ahead(..., items.lead_time)
    frame = history.keys.assign(**dict([order, ("ds", times), *expected]))
    return frame[usable].reset_index(drop=True), notes


def orders_for(
    source: PathSource,
    items: Items,
    due: Float[np.ndarray, "series horizon"],
    count: int = USUAL_PATHS,
) -> Orders:
    """Decide on ``count`` paths of a few items at a time."""
    found = np.empty((len(Orders._fields), len(due)))

    def some(rows: slice, paths: Paths) -> None:
        found[:, rows] = decide(paths.swapaxes(1, 2), items[rows], due[rows])

    source.each(some, count, slice(0, due.shape[1]))
    return Orders(*found)


def decide(demand: ByPath, items: Items, due: Float[np.ndarray, "series steps"]) -> Orders:
    """The cheapest order that meets the service level."""
    steps, series = np.arange(demand.shape[1]), np.arange(len(demand))
    first, last = items.lead_time, items.lead_time + items.review - 1
    need, lost, before = _without_an_order(np.maximum(demand, 0), items, due)
    arrived = steps >= first[:, None]
    cycle = arrived & (steps <= last[:, None])
    worst = np.max(need, 1, where=cycle[..., None], initial=-np.inf)
    # A unit that is left over has to be held until it is sold, unless demand waits for it. Then
    # the next order makes up for it.
    held = np.where(items.backorders[:, None], cycle, arrived)
    short = np.where(items.backorders[:, None], cycle, steps == last[:, None])
    order = _best_order(
        np.where(items.backorders[:, None, None], need, lost), held, short, worst, items
    )
    ordered = order.astype(np.float32)[:, None]
    shortage = np.maximum(worst - ordered, 0)
    unmet = np.where(items.backorders[:, None], 0, shortage)  # lost, so it takes no later stock
    left = np.maximum(ordered - need[series, last] + unmet, 0)
    chance, missed, stock = (x.mean(1, dtype=float) for x in (shortage > 0, shortage, left))
    return Orders(order, chance, missed, stock, before)


def _without_an_order(
    demand: ByPath, items: Items, due: Float[np.ndarray, "series steps"]
) -> tuple[ByPath, ByPath, Amounts]:
    """Carry the stock along each path.

    From the order's arrival on, the first result is the demand so far less the stock so far, and
    the second is its running maximum: with an order of q, what it has above q is lost. The third
    is the mean shortage before the arrival.
    """
    need, lost = np.empty_like(demand), np.empty_like(demand)
    now = np.repeat(-items.on_hand.astype(np.float32)[:, None], demand.shape[2], 1)
    most, before = np.zeros_like(now), np.zeros(len(demand))
    for step, arrival in enumerate(due.astype(np.float32).T):
        now += demand[:, step] - arrival[:, None]
        if (early := step < items.lead_time).any():
            before[early] += np.clip(now[early], 0, demand[early, step]).mean(1, dtype=float)
            np.minimum(now, 0, out=now, where=(early & ~items.backorders)[:, None])
        np.maximum(most, now, out=most, where=~early[:, None])
        need[:, step], lost[:, step] = now, most
    return need, lost, before


def _best_order(
    need: ByPath,
    held: Bool[np.ndarray, "series steps"],
    short: Bool[np.ndarray, "series steps"],
    worst: Float[np.ndarray, "series paths"],
    items: Items,
) -> Amounts:
    """What is above ``need`` costs at the steps ``held``, and what is below at those ``short``."""
    holding, shortage = np.nan_to_num([items.holding_cost, items.shortage_cost])[..., None]
    largest = np.maximum(worst.max(1), 0).astype(float)
    finest = np.maximum(largest, 1e-20) * _FINEST
    pack = np.where(items.pack > 0, items.pack, finest)
    grain = pack * np.ceil(finest / pack)

    def cost(order: Amounts) -> Amounts:
        """Less that of no order."""
        used = np.clip(need, 0, order.astype(np.float32)[:, None, None]).mean(2, dtype=float)
        return (holding * held * (order[:, None] - used) - shortage * short * used).sum(1)

    def in_packs(amount: Amounts) -> Amounts:
        return np.where(items.pack > 0, pack * np.ceil(amount / pack - _SLACK), amount)

    # The cost is convex, so bisection finds the first grain that does not pay.
    low, high = np.zeros(len(need)), np.ceil(largest / grain) * (shortage[:, 0] > 0)
    while (low < high).any():
        middle = (low + high) // 2
        begin, end = ((grain * n).astype(np.float32)[:, None, None] for n in (middle, middle + 1))
        share = (
            np.clip(need - begin, 0, end - begin).mean(2) / np.maximum(end - begin, 1e-30)[..., 0]
        )
        pays = (shortage * short * share - holding * held * (1 - share)).sum(1) > 0
        low, high = np.where(pays & (low < high), middle + 1, low), np.where(pays, high, middle)
    rank = np.ceil(np.nan_to_num(items.service_level) * worst.shape[1] - _SLACK).astype(int)
    serving = np.sort(worst)[np.arange(len(worst)), rank - 1].clip(0) * (rank > 0)
    order = in_packs(np.maximum(low * grain, serving))
    if not (small := (order > 0) & (order < items.minimum)).any():
        return order + 0.0
    least = in_packs(items.minimum)
    return np.where(small, least * ((serving > 0) | (cost(least) < 0)), order) + 0.0
