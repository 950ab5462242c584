"""The search for each item's cheapest order. docs/orders.md explains the method."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxtyping import Float

from tcnjax.core.inventory import Item, reviews_kept
from tcnjax.data.ragged import Sizes
from tcnjax.inventory import rollouts
from tcnjax.inventory.items import SLACK, Amounts, Flags, Items
from tcnjax.inventory.rollouts import Cycle, Policy, Trial
from tcnjax.runtime.mesh import DATA

Demand = Float[np.ndarray, "series horizon paths"]
ByPath = Float[np.ndarray, "series paths"]
Candidates = Float[np.ndarray, "series candidates"]
CANDIDATES = 8  # at once; the first is to order nothing
_ORDERS = 1024  # so many orders in the range are told apart
_LEVELS = 18  # and so many safety stocks
_SETTLING = 4  # steps beyond a lead time, in which an order still moves the later ones
_LONGEST = 1024  # steps of shelf life that are simulated
_AHEAD = (16, 64)  # steps that a large order is followed through: the horizon, within these
_SHORTAGES = 50  # that a safety stock is judged on, as far as the horizon has them
_DOUBT = 1.5  # standard errors
_FRESH = 4  # stock that would sell so many times over within its life does not spoil


class Outcomes(NamedTuple):
    """What to expect of an order, from its arrival until that of the next."""

    stockout_probability: Amounts
    expected_shortage: Amounts
    expected_stock: Amounts  # at the end
    shortage_before: Amounts  # within the lead time, which the order cannot change
    expected_cost: Amounts
    expected_waste: Amounts  # of this order, whenever it spoils


def least_for_targets(items: Items, need: ByPath, demand: ByPath) -> Amounts:
    """The least amount that meets the service level and the fill rate of a review period. Each path
    has a ``demand`` in it, and would ``need`` so much to have no shortage."""
    least = np.zeros(len(items))
    if (rows := np.flatnonzero(items.service_level)).size:
        rank = np.ceil(items.service_level[rows] * need.shape[1] - SLACK).astype(int)
        least[rows] = np.sort(need[rows])[np.arange(len(rows)), rank - 1].clip(0)
    if (rows := np.flatnonzero(items.fill_rate)).size:
        need, demand = need[rows], demand[rows]
        allowed = (1 - items.fill_rate[rows]) * demand.mean(1)
        low, gap = np.zeros(len(rows)), need.max(1).clip(0).astype(float)
        for _ in range(24):
            gap = gap / 2
            low += gap * (np.clip(need - (low + gap)[:, None], 0, demand).mean(1) > allowed)
        least[rows] = np.maximum(least[rows], low)
    return least


def batch_size(items: Items, rate: Amounts) -> tuple[Amounts, Amounts]:
    """The economic order quantity, as far as it sells before it spoils; and the least order."""
    economic = np.sqrt(2 * (items.order_cost + items.shared_cost) * rate / items.holding)
    least = items.in_packs(items.minimum)
    return np.minimum(economic, rate * items.shelf_life.clip(0, 1e9)), np.maximum(least, items.pack)


def searches(
    items: Items, demand: Demand, mesh: Mesh, size: int
) -> Iterator[tuple[Sizes, "Search"]]:
    """The items in groups that share a program, each filled up to ``size`` with copies."""
    rate, reach = demand.mean((1, 2), dtype=float), np.ceil(items.lead_time + items.review)
    most = _sums(demand, 0 * reach, reach).max(1) + sum(batch_size(items, rate))
    most += items.on_hand.clip(0) + items.due.sum(1) + items.joint_minimum / items.size
    life = np.minimum(items.life_left, items.shelf_life)
    spoils = (life <= _LONGEST) & (rate * life.clip(0, _LONGEST) <= _FRESH * most)
    items = replace(
        items, shelf_life=np.where(spoils, items.shelf_life.clip(0, _LONGEST), items.shelf_life)
    )
    kept = reviews_kept(items.first_step + 1, items.review, np.where(spoils, items.shelf_life, 0))
    kinds = np.stack([items.parts, spoils, 4 ** np.ceil(np.log2(kept) / 2)], 1).astype(int)
    for kind in np.unique(kinds, axis=0):
        rows = np.flatnonzero((kinds == kind).all(1))
        filled, real = np.resize(rows, size), np.arange(size) < len(rows)
        own = items[rows].in_parts(demand[rows])[np.arange(size) % len(rows)]
        yield rows, Search(items[filled], own, real, mesh, bool(kind[1]), int(kind[2]))


class Search:
    """Some items with their paths, in the simulator's steps."""

    def __init__(
        self, items: Items, demand: Demand, real: Flags, mesh: Mesh, spoil: bool, kept: int
    ) -> None:
        self.items, self.real, self._mesh, self._kept = items, real, mesh, kept
        self._item = item = items.simulated(spoil)
        self._demand = jax.device_put(demand, NamedSharding(mesh, P(DATA)))
        self._mean = np.pad(demand.mean(2).cumsum(1, float), ((0, 0), (1, 0)))
        self._rate = self._mean[:, -1] / demand.shape[1]
        self._asked = _sums(demand, item.lead, item.lead + item.review)
        self._window = self._asked + _sums(demand, 0 * item.lead, item.lead)
        self._noise = SLACK * (self._window.max(1) + abs(item.on_hand) + item.due[:, -1])

    def outcomes(self, order: Amounts) -> Outcomes:
        """Of ``order``."""
        found, items = self._cycle(order, until_spoiled=True), self.items
        waste = np.minimum(found.waste, order[:, None])
        means = (
            found.need > 0,
            found.shortage,
            found.stock,
            found.shortage_before,
            found.cost,
            waste,
        )
        *figures, cost, waste = (x.mean(1, dtype=float) for x in means)
        cost += items.order_cost * (order > 0) + items.unit_cost * waste
        return Outcomes(*figures, np.where(items.holding_cost > 0, cost, np.nan), waste)

    @cached_property
    def serving(self) -> Amounts:
        """The least order that meets the item's targets."""
        return self.items.in_packs(least_for_targets(self.items, self._need, self._asked))

    def cheapest(self) -> Amounts:
        """The order with the least expected cost, among those that meet the targets."""
        items, most = self.items, self._need.max(1)
        pays = (items.shortage_cost > 0) | (items.order_cost + items.shared_cost > 0)
        if not (is_open := self.real & pays & ((most > 0) | (items.shared_cost > 0))).any():
            return self.serving
        low = np.maximum(self.serving, items.in_packs(1e-30 + items.pack))
        high = np.maximum(items.in_packs(most + 2 * self._batch[0]), low)
        grain = np.maximum(high - low, 1e-30) / _ORDERS
        grain = np.where(items.pack > 0, items.pack * np.ceil(grain / (items.pack + 1e-30)), grain)

        def cost(numbers: Candidates, wanted: Flags) -> Candidates:
            return self.costs(np.nan_to_num(low[:, None] + numbers * grain[:, None]), wanted)

        best = _zoom(cost, np.ceil((high - low) / grain - SLACK), self.serving == 0, is_open)[0]
        return np.where(is_open, np.nan_to_num(low + best * grain), self.serving)

    def costs(self, orders: Candidates, wanted: Flags) -> Candidates:
        """Of some orders now, and of all that follows. Only their differences have a meaning."""
        trial = self._settled._replace(order=orders, periods=self._settled.periods * wanted)
        return self._costs(self._item, trial) + self.items.order_cost[:, None] * (orders > 0)

    @cached_property
    def _need(self) -> ByPath:
        return self._cycle(np.zeros(len(self.items)), until_spoiled=False).need

    def _cycle(self, order: Amounts, until_spoiled: bool) -> Cycle:
        item = self._item
        due = item.due + order[:, None] * (np.arange(item.due.shape[1]) >= item.lead[:, None])
        span = (
            np.maximum(item.review, item.life)
            if until_spoiled and item.life is not None
            else item.review
        )
        run = rollouts.program(self._mesh, rollouts.cycle)
        found = jax.device_get(
            run(item._replace(due=due), (item.lead + span) * self.real, self._demand)
        )
        return found._replace(need=found.need * (found.need > self._noise[:, None]))

    def _costs(self, item: Item, trial: Trial) -> Candidates:
        run = rollouts.program(self._mesh, rollouts.costs, self._kept)
        return np.asarray(run(item, self._policy, trial, self._demand), float)

    @cached_property
    def _batch(self) -> tuple[Amounts, Amounts]:
        return batch_size(self.items, self._rate * self._item.parts)

    @cached_property
    def _policy(self) -> Policy:
        item, items, (economic, least) = self._item, self.items, self._batch
        usual = np.maximum(self._window.mean(1), 0.1 * self._rate * (item.lead + item.review))
        extra = np.maximum(economic - self._rate * item.review, 0)
        cost = items.order_cost + items.shared_cost
        return Policy(self._mean, usual + 1e-30, extra, least, items.pack, cost)

    def _span(self) -> tuple[Sizes, Sizes, Sizes]:
        """The review periods until a stock is in its steady state, those to simulate, and those of
        them that fade out."""
        item, (economic, least) = self._item, self._batch
        lasts = np.maximum(economic, least * (least > 1)) / (self._rate + 1e-30)

        def periods(steps: Any) -> Sizes:
            return np.ceil(steps / item.review).astype(int)

        followed = np.minimum(lasts, np.clip(self._mean.shape[1] - 1, *_AHEAD))
        count = 1 + periods(np.maximum(item.lead + _SETTLING * item.parts, followed))
        if item.life is None:
            return np.ones_like(count), count, np.ones_like(count)
        # Orders come in a rhythm here. Fading out over one beat makes its phase irrelevant.
        life, fading = periods(item.life), periods(np.minimum(lasts, item.life)).clip(1)
        return life + 1, np.maximum(count, life + 1) + life + fading - 1, fading

    @cached_property
    def _settled(self) -> Trial:
        """With the safety stock that is cheapest in the long run, and the best stock to end with.

        The long run needs few steps, since the paths begin spread over an order cycle.
        """
        item, items, policy, window = self._item, self.items, self._policy, self._window
        is_whole, (skipped, periods, fading) = (window % 1 == 0).all(1), self._span()
        batch, mean = np.maximum(policy.extra, policy.least), window.mean(1, dtype=float)
        has_target = items.service_level + items.fill_rate > 0
        low = window.min(1) - batch * items.backorders
        low = np.where(has_target, least_for_targets(items, window, self._asked), low)
        ordering = mean - 0.9 * self._asked.mean(1) + is_whole / 2  # a lower level never orders
        low = np.where(items.backorders, low, np.maximum(low, ordering))
        low = np.where(is_whole, np.ceil(low), low)
        width = np.maximum(window.max(1) - low, 0)
        grain = np.where(is_whole, np.ceil(width / _LEVELS).clip(1), width / _LEVELS + 1e-30)
        unit = np.where(is_whole, 1, (batch + 1e-30) / _ORDERS)
        # At the best stock, so many paths run short in a period. Where they are few, one period
        # cannot tell two orders apart, and the policy, which is judged on many, decides.
        held, paths = item.holding_cost * items.review, window.shape[1]
        short = paths * held / (held + items.shortage_cost)
        doubt = _DOUBT * items.shortage_cost * items.pack * np.sqrt(short) / paths
        enough = np.minimum(_SHORTAGES / short, (self._mean.shape[1] - item.lead) / item.review)
        longer = np.maximum(periods, enough.astype(int))
        fresh = item._replace(
            due=0 * item.due, life_left=item.life_left if item.life is None else 1.0 * item.life
        )

        def trial(numbers: Candidates, wanted: Flags) -> Trial:
            level = low[:, None] + numbers * grain[:, None]  # NaN never orders
            safety = np.nan_to_num(level - (mean + is_whole / 2)[:, None], nan=-1e30)
            start = (np.nan_to_num(level), batch / unit, unit)
            return Trial(
                np.nan * level,
                safety,
                *start,
                skipped,
                longer * wanted,
                fading,
                0 * low,
                np.nan * low,
            )

        def cost(numbers: Candidates, wanted: Flags) -> Candidates:
            found = self._costs(fresh, trial(numbers, wanted))
            found /= ((longer - skipped - (fading - 1) / 2) * item.review)[:, None]
            found[:, 0] = items.shortage_cost * self._rate
            return found

        may_stop = ~items.backorders & ~has_target
        best, each_step = _zoom(
            cost, np.ceil(width / grain), may_stop, self.real & (self._rate > 0)
        )
        stock = each_step * item.parts / item.holding_cost + self._rate / 2
        stock = np.where((self._rate > 0) & (item.life is None), stock, np.nan)
        on_hand = np.repeat(item.on_hand[:, None], CANDIDATES, 1)
        chosen = trial(np.repeat(best[:, None], CANDIDATES, 1), self.real)
        return chosen._replace(
            on_hand=on_hand,
            spread=0 * unit,
            skipped=0 * skipped,
            periods=periods,
            doubt=doubt,
            best_stock=stock,
        )


def _zoom(
    cost: Callable[[Candidates, Flags], Candidates], last: Amounts, may_skip: Flags, is_open: Flags
) -> tuple[Amounts, Amounts]:
    """The whole number from 0 to ``last`` with the least ``cost``, and that cost. Each round tries
    a few, and the next looks around the best. NaN is no order, where one ``may_skip`` it."""
    rows, shares = np.arange(len(last)), np.linspace(0, 1, CANDIDATES - 1)
    low, high, best = np.zeros(len(last)), last, np.zeros(len(last))
    least, skipping = np.full((2, len(last)), np.inf)
    while is_open.any():
        numbers = np.rint(low[:, None] + (high - low)[:, None] * shares)
        found = cost(np.column_stack([np.nan * low, numbers]), is_open)
        found[~is_open] = np.inf
        skipping, own = np.minimum(skipping, found[:, 0]), found[:, 1:].argmin(1)
        best = np.where(found[rows, own + 1] < least, numbers[rows, own], best)
        least, gap = np.minimum(least, found[rows, own + 1]), np.ceil((high - low) * shares[1]) - 1
        low, high = np.maximum(best - gap, 0), np.minimum(best + gap, last)
        is_open = is_open & (gap > 0)
    skips = may_skip & (skipping <= least)
    return np.where(skips, np.nan, best), np.where(skips, skipping, least)


def _sums(demand: Demand, first: np.ndarray, stop: np.ndarray) -> ByPath:
    steps = np.arange(min(demand.shape[1], int(stop.max())))
    inside = (first[:, None] <= steps) & (steps < stop[:, None])
    return (inside[:, None].astype(demand.dtype) @ demand[:, : len(steps)])[:, 0]
