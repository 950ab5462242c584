"""From sample paths of demand to an order for each item, within its supplier's limits."""

from collections.abc import Callable, Sequence
from queue import LifoQueue
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from tcnjax import threads
from tcnjax.data.history import History
from tcnjax.data.ragged import Sizes
from tcnjax.inventory import suppliers
from tcnjax.inventory.choosing import Outcomes, Search, outcomes
from tcnjax.inventory.descent import CANDIDATES
from tcnjax.inventory.groups import Group, groups
from tcnjax.inventory.items import SLACK, Amounts, Flags, Items
from tcnjax.inventory.stock import Stock, arrivals
from tcnjax.notes import Note, about
from tcnjax.runtime.mesh import DATA, meshes_for_threads
from tcnjax.uncertainty.paths import Paths, PathSource

DUE_BEYOND = 64  # steps after the horizon, in which stock that is due still counts
_FAR = 200  # steps of a long horizon that are drawn, unless a delivery needs more
_SIZES = (8, 64)  # items at once, of a small table and of a large one
_NOTHING = 1e-20  # less is no demand
_VALUES = 4_000_000  # of their paths


class Demand(NamedTuple):
    """What orders are decided on."""

    source: PathSource
    horizon: int
    rate: Callable[[], Amounts]  # the mean demand of a step
    paths: int

    def each(
        self, shops: Sequence[Items], wanted: Flags, work: Callable[[int, Sizes, Group], None]
    ) -> None:
        """Do ``work(number of the shop, rows, group)`` for a few ``wanted`` items at a time.
        The shops are the same items in different states, and share the paths."""
        free: LifoQueue[Mesh] = LifoQueue()  # a small table uses one, and compiles only for that
        for mesh in meshes_for_threads():
            free.put(mesh)
        reach, devices = int((shops[0].lead_time + shops[0].review).max()), mesh.shape[DATA]
        steps, numbers = min(self.horizon, max(_FAR, 2 * reach)), np.arange(len(wanted))
        drawn = min(self.horizon, max(steps, self.source.steps_at_once))
        size = min(_SIZES[len(wanted) > _SIZES[0]], _VALUES // (self.paths * drawn))
        size = max(size // devices, 1) * devices

        def some(rows: slice, paths: Paths) -> None:
            if not (own := numbers[rows][wanted[rows]]).size:
                return
            demand = paths.swapaxes(1, 2)[wanted[rows]].astype(np.float32, copy=False)
            demand *= demand > _NOTHING
            mesh = free.get()
            try:
                for number, items in enumerate(shops):
                    for chosen, group in groups(items[own], demand, mesh, size):
                        work(number, own[chosen], group)
            finally:
                free.put(mesh)

        with threads.at_most(min(threads.count(), 2 * free.qsize())):  # each holds many paths
            self.source.each(some, self.paths, slice(0, steps), size)


class Orders(NamedTuple):
    """For each item."""

    order: Amounts  # NaN where no order fits its supplier's limits
    alone: Amounts  # without those limits
    serving: Amounts  # the least that meets its targets


def order_table(history: History, demand: Demand, stock: Stock) -> tuple[pd.DataFrame, list[Note]]:
    """A row for each usable item, and notes on the others."""
    items, usable, notes = stock.for_series(history, demand.horizon, demand.horizon + DUE_BEYOND)
    expected = np.zeros((len(Outcomes._fields), len(items)))

    def expect(rows: Sizes, group: Group, order: Amounts) -> None:
        expected[:, rows] = outcomes(group, order)

    (found,) = orders_for(demand, [items], usable, expect)
    order = np.nan_to_num(found.order)
    if (changed := order != found.alone).any():
        demand.each([items], changed, lambda _, rows, own: expect(rows, own, order[rows]))
    frame = history.keys.assign(
        order=order, ds=arrivals(history, np.arange(len(items)), items.lead_time)
    )
    frame = frame.assign(**dict(zip(Outcomes._fields, expected, strict=True)))
    text = "Ordered nothing of $ids: no order was found between their supplier's two limits."
    notes += about(history.ids(np.isnan(found.order)), "supplier_limit", text, subject="between")
    text = "The orders of $ids miss their targets, since their supplier's maximum is too low."
    missed = found.order < found.serving * (1 - SLACK)
    notes += about(history.ids(missed), "supplier_limit", text, subject="target")
    text = "The supplier's limits or order cost changed the orders of $count items: $ids."
    notes += about(history.ids(changed), "supplier_limit", text, "info")
    return frame[usable].reset_index(drop=True), notes


def orders_for(
    demand: Demand,
    shops: Sequence[Items],
    wanted: Flags,
    also: Callable[[Sizes, Group, Amounts], None] = lambda *_: None,
) -> list[Orders]:
    """The orders of each shop; 0 where none is ``wanted``. ``also`` is given each group, with the
    orders that its items would get alone."""
    alone, serving = np.zeros((2, len(shops), len(wanted)))
    if points := suppliers.POINTS * bool(shops[0].supplier.any()):
        rate = demand.rate()
        shops = [suppliers.with_shares(items, rate) for items in shops]
    amounts, costs = np.zeros((2, len(shops), len(wanted), points))

    def decide(shop: int, rows: Sizes, group: Group) -> None:
        search = Search(group)
        alone[shop, rows] = best = search.cheapest()
        serving[shop, rows] = search.serving
        also(rows, group, best)
        if (joint := group.items.supplier > 0).any():
            amounts[shop, rows] = tried = suppliers.amounts_around(
                group.items, best, search.serving
            )
            pieces = np.hsplit(tried, points // CANDIDATES)
            costs[shop, rows] = np.hstack([search.costs(some, joint) for some in pieces])

    demand.each(shops, wanted, decide)
    found = zip(shops, alone, serving, amounts, costs, strict=True)
    return [
        Orders(suppliers.within_limits(items, wanted, own, least, *curves), own, least)
        for items, own, least, *curves in found
    ]
