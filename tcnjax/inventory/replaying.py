"""The stock of each item, step by step, under a rule for its orders."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from tcnjax.data import ragged
from tcnjax.inventory.items import Amounts, Items

ByStep = Float[np.ndarray, "series steps"]
Rule = Callable[[int, Amounts, ByStep], Amounts]  # the step, the stock, what is due from it on


class Ledger(NamedTuple):
    """What happened at each step. ``stock`` and ``backlog`` are those at its end."""

    order: ByStep
    received: ByStep
    shortage: ByStep  # the step's demand that found no stock
    backlog: ByStep
    stock: ByStep


def order_steps(items: Items, periods: int) -> np.ndarray:
    """When each item is ordered. An order that would arrive after the end is left out."""
    steps = np.arange(periods)
    return (steps % items.review[:, None] == 0) & (steps + items.lead_time[:, None] < periods)


def replay(rule: Rule, demand: ByStep, items: Items, due: ByStep) -> Ledger:
    """In each step the order is placed, then what is due arrives, then the demand is met."""
    series, periods = np.arange(len(demand)), demand.shape[1]
    order, shortage, net = np.zeros((3, *demand.shape))
    stock, due = items.on_hand, due.copy()
    for step, ordering in enumerate(order_steps(items, periods).T):
        if ordering.any():
            order[:, step] = ordering * rule(step, stock, due[:, step:])
            due[series[ordering], step + items.lead_time[ordering]] += order[ordering, step]
        stock = stock + due[:, step] - demand[:, step]
        shortage[:, step] = np.clip(-stock, 0, demand[:, step])
        net[:, step] = stock = np.where(items.backorders, stock, np.maximum(stock, 0))
    return Ledger(order, due[:, :periods], shortage, np.maximum(-net, 0), np.maximum(net, 0))


def moving_average_order(recent: ByStep, items: Items, due: ByStep) -> Amounts:
    """The textbook rule: order up to the mean demand until the next order arrives, plus a safety
    stock for normal errors. ``recent`` is NaN where nothing is known."""
    sizes = np.full(len(recent), recent.shape[1])
    mean = np.nan_to_num(ragged.means(recent.ravel(), sizes))
    variance = np.nan_to_num(ragged.means(((recent - mean[:, None]) ** 2).ravel(), sizes))
    steps = items.lead_time + items.review
    held = items.holding_cost * np.where(items.backorders, 1, items.review)
    level = np.fmax(items.service_level, items.shortage_cost / (items.shortage_cost + held))
    target = mean * steps + scipy.special.ndtri(level.clip(1e-9)) * np.sqrt(variance * steps)
    coming = np.sum(due, 1, where=np.arange(due.shape[1]) < steps[:, None])
    need, pack = np.maximum(target - items.on_hand - coming, 0), np.where(items.pack, items.pack, 1)
    packs = np.maximum(np.rint(need / pack), np.ceil(items.minimum / pack))
    order = np.where(items.pack, packs * pack, np.maximum(need, items.minimum))
    return order * (need > items.minimum / 2)
