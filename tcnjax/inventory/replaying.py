"""The stock of each item, step by step, as a rule places its orders."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from tcnjax.core.inventory import Flow, Item, Shelf, play
from tcnjax.inventory.items import Amounts, ByStep, Items


class Ledger(NamedTuple):
    """What happened at each step. ``stock`` and ``backlog`` are those at its end."""

    order: ByStep
    received: ByStep
    shortage: ByStep  # the step's demand that found no stock
    backlog: ByStep
    stock: ByStep
    waste: ByStep


def order_steps(items: Items, periods: int) -> Bool[np.ndarray, "series steps"]:
    """When each item is ordered. An order that would arrive after the end is left out."""
    steps = np.arange(periods)
    return (steps % items.review[:, None] == 0) & (steps + items.first_step[:, None] < periods)


@jax.jit
@jax.vmap
def _played(item: Item, demand: jax.Array) -> Flow:
    return play(item, Shelf.empty(()), demand)[0]


def flows(items: Items, demand: ByStep) -> tuple[ByStep, ByStep, ByStep]:
    """Each step's shortage, waste and net stock, with what is due and no other order."""
    shortage, waste, net = np.empty((3, *demand.shape))
    for parts in np.unique(items.parts):
        own = items[rows := items.parts == parts]
        with jax.enable_x64(True):  # a stock is a difference of running totals
            found = _played(own.simulated(True), own.in_parts(demand[rows, :, None])[..., 0])
        each = np.reshape(jax.device_get(found), (3, len(own), -1, parts))
        (shortage[rows], waste[rows]), net[rows] = each[:2].sum(-1), each[2, ..., -1]
    return shortage, waste, net


class Shop:
    """``items`` from their first stock on, with the orders that were placed so far."""

    def __init__(self, items: Items, demand: ByStep) -> None:
        self._items, self._demand = replace(items, due=items.due.copy()), demand
        self._order = np.zeros(demand.shape)

    def before(self, step: int) -> Items:
        """What a buyer knows at ``step``."""
        items, ahead = self._items, self._items.due.shape[1] - self._demand.shape[1]
        now = replace(items, due=items.due[:, step : step + ahead])
        if not step:
            return now
        net, came = flows(items, self._demand)[2][:, step - 1], items.due[:, :step]
        # What is left came last.
        left = np.clip(net[:, None] - came.sum(1, keepdims=True) + came.cumsum(1), 0, came)
        first, within = (net - left.sum(1)).clip(0), items.lead_time % 1
        spoils = np.isfinite(items.shelf_life) & (net > 0)
        life, old = (np.where(spoils, x, 0) for x in (items.shelf_life, items.life_left))
        lives = left @ (np.arange(step) - step) + left.sum(1) * (within + life)
        lives += first * np.maximum(old - step, within + (within == 0))
        life_left = np.where(spoils, lives / np.where(spoils, net, 1), items.life_left)
        return replace(now, on_hand=net, life_left=life_left)

    def place(self, step: int, order: Amounts) -> None:
        """Each item's order must arrive within what ``due`` covers."""
        self._order[:, step] = order
        self._items.due[np.arange(len(order)), step + self._items.first_step] += order

    def ledger(self) -> Ledger:
        """Of all steps."""
        shortage, waste, net = flows(self._items, self._demand)
        received = self._items.due[:, : net.shape[1]]
        return Ledger(self._order, received, shortage, (-net).clip(0) + 0.0, net.clip(0), waste)
