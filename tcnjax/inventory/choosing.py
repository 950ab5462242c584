"""The search for each item's cheapest order. docs/orders.md explains the method."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tcnjax.data.ragged import Sizes
from tcnjax.inventory import rollouts
from tcnjax.inventory.descent import CANDIDATES, Candidates, descend
from tcnjax.inventory.groups import Group
from tcnjax.inventory.items import SLACK, TINY, Amounts, ByPath, Flags
from tcnjax.inventory.rollouts import Policy, Trial

_GRAINS = 128  # orders that are told apart within a standard deviation of the demand
_SETTLING = 4  # steps in which an order still moves the later ones, unless the lead time is longer
_AHEAD = (16, 64)  # steps that a large order is followed through: the horizon, within these
_SHARE = 4  # the policy is tuned on one path in so many
_SHORTAGES, _ORDERS = 50, 250  # over steps enough to see so many of each
_LONG_RUN = 256  # but no more than these
_DOUBT = 1.5  # standard errors


class Outcomes(NamedTuple):
    """What to expect of an order, from its arrival until that of the next."""

    stockout_probability: Amounts
    expected_shortage: Amounts
    expected_stock: Amounts  # at the end
    shortage_before: Amounts  # within the lead time, which the order cannot change
    expected_cost: Amounts
    expected_waste: Amounts  # of this order, whenever it spoils


def outcomes(group: Group, order: Amounts) -> Outcomes:
    """Of ``order``."""
    found, items = group.cycle(order, until_spoiled=True), group.items
    each = (found.need > 0, found.shortage, found.stock, found.shortage_before)
    waste = np.minimum(found.waste, order[:, None]).mean(1, dtype=float)
    cost = found.cost.mean(1) + items.order_cost * (order > 0) + items.unit_cost * waste
    cost = np.where(items.holding_cost > 0, cost, np.nan)
    return Outcomes._make([*(x.mean(1, dtype=float) for x in each), cost, waste])


class Search:
    """For a group of items.

    Attributes:
        serving: The least order that meets the item's targets.
    """

    def __init__(self, group: Group) -> None:
        self._group, items = group, group.items
        self._need = group.cycle(np.zeros(len(items))).need
        self.serving = items.in_packs(items.least_for_targets(self._need, group.asked))
        self._economic = items.economic_order(group.rate * items.parts)
        # The scale of the search. Where demand is sure, it is what 32 bits can still tell apart.
        largest = group.window.max(1) + self._economic + items.least_order + abs(items.on_hand)
        self._spread = group.window.std(1) + 10 * SLACK * largest
        self._extra = np.maximum(self._economic - group.rate * group.item.review, 0)
        # An order that no path needs yet can wait, unless a supplier's terms bring it forward.
        has_costs = items.shortage_cost + items.order_cost + items.shared_cost > 0
        self._is_open = has_costs & (self._need.any(1) | (items.shared_cost > 0))

    def cheapest(self) -> Amounts:
        """The order with the least expected cost, among those that meet the targets."""
        items, is_open = self._group.items, self._is_open
        if not is_open.any():
            return self.serving
        # Here the cost does not run smoothly down to an order of 0.
        jumps = (items.order_cost + items.shared_cost > 0) | (items.minimum > items.pack)
        low = np.maximum(self.serving, items.least_order * jumps)
        stride = np.maximum(self._spread, self._extra) / 3
        grain = np.where(items.pack > 0, items.pack, stride / _GRAINS)
        last = np.ceil((self._need.max(1) + 2 * self._economic - low).clip(0) / grain)
        guess = self._newsvendor(self._need) + self._extra - low

        def cost(numbers: Candidates, wanted: Flags) -> Candidates:
            return self.costs(low[:, None] + numbers * grain[:, None], wanted)

        close = self._spread / _GRAINS / grain
        best, least = descend(cost, is_open, guess / grain, stride / grain, last, close)
        if (may_wait := is_open & jumps & (self.serving == 0)).any():
            waiting = self.costs(np.zeros((len(low), CANDIDATES)), may_wait)[:, 0]
            is_open = is_open & ~(may_wait & (waiting <= least))
        return np.where(is_open, low + best * grain, self.serving)

    def costs(self, orders: Candidates, wanted: Flags) -> Candidates:
        """Of some orders now, and of all that follows. Only their differences have a meaning."""
        group, trial = self._group, self._trial._replace(order=orders)
        steps = (group.item.lead + self._span[1] * group.item.review) * wanted
        constants = (group.kept, group.window.shape[1])
        found = group.run(rollouts.costs, constants, steps, *self._placed, trial)
        return found + group.items.order_cost[:, None] * (orders > 0)

    def _newsvendor(self, need: ByPath) -> Amounts:
        items = self._group.items
        plain = replace(items, service_level=items.critical_ratio, fill_rate=0 * items.fill_rate)
        return plain.least_for_targets(need, need)

    @cached_property
    def _policy(self) -> Policy:
        group, item, items = self._group, self._group.item, self._group.items
        usual = np.maximum(group.window.mean(1), 0.1 * group.rate * (item.lead + item.review))
        cost = items.order_cost + items.shared_cost
        return Policy(group.mean, usual + TINY, self._extra, items.least_order, items.pack, cost)

    @cached_property
    def _placed(self) -> tuple[object, object]:
        return self._group.placed((self._group.item, self._policy))

    @cached_property
    def _lasts(self) -> Amounts:
        """For so many steps an order lasts, where it must be more than one unit."""
        least = self._policy.least
        return np.maximum(self._economic, least * (least != 1)) / (self._group.rate + TINY)

    @cached_property
    def _span(self) -> tuple[Sizes, Sizes, Sizes]:
        """The review periods until a stock is in its steady state, those to simulate, and those of
        them that fade out."""
        item, horizon = self._group.item, self._group.mean.shape[1] - 1

        def periods(steps: np.ndarray) -> Sizes:
            return np.ceil(steps / item.review).astype(int)

        followed = np.minimum(self._lasts, np.clip(horizon, *_AHEAD))
        settling = np.maximum(item.lead - item.review + 1, _SETTLING * item.parts)
        count = 1 + periods(np.maximum(settling, followed))
        if item.life is None:
            return np.ones_like(count), count, np.ones_like(count)
        # Waste and orders recur with the shelf life. The cost fades out over one, so that it does
        # not matter where in that rhythm the simulation ends.
        life = periods(item.life)
        return life + 1, np.maximum(count, life + 1) + 2 * life - 1, life

    @cached_property
    def _trial(self) -> Trial:
        """With the policy's safety stock, and the best stock to end with."""
        group, item, items = self._group, self._group.item, self._group.items
        # At the best stock, this share of the paths runs short in a period. Where they are few, one
        # period cannot tell two orders apart, and the policy, which is judged on many, decides.
        short = 1 - items.critical_ratio
        units = np.sqrt(items.pack * items.least_order)
        doubt = _DOUBT * items.shortage_cost * units * np.sqrt(short / group.window.shape[1])
        safety, each_step = self._settled(short)
        stock = each_step * item.parts / item.holding_cost + group.rate / 2
        stock[~np.isfinite(stock) | (item.life is not None)] = np.nan
        none, each = np.zeros(len(items)), np.ones(CANDIDATES)
        trial = Trial(
            order=None,
            safety=np.outer(safety, each),
            on_hand=np.outer(item.on_hand, each),
            spread=none,
            grain=none,
            skipped=none,
            fading=self._span[2],
            doubt=doubt,
            best_stock=stock,
        )
        return group.placed(trial)

    def _long_run(self, short: Amounts, paths: int) -> Sizes:
        """The review periods in which so many ``paths`` show enough shortages and orders."""
        review, (skipped, periods, _) = self._group.item.review, self._span
        enough = np.maximum(_SHORTAGES / short, _ORDERS * self._lasts / review) / paths
        counted = np.ceil(np.minimum(enough, _LONG_RUN / review)).astype(int)
        return np.maximum(periods, skipped + counted)

    def _lowest_level(self, batch: Amounts, is_whole: Flags) -> Amounts:
        """That is worth trying. A level is the stock and all that is on its way, after an order."""
        group, items, window = self._group, self._group.items, self._group.window
        # Below this the policy would never order, and its first stock would make that look cheap.
        ordering = window.mean(1, dtype=float) - 0.9 * group.asked.mean(1) + is_whole / 2
        low = np.where(items.backorders, window.min(1) - batch, ordering)
        serving = np.maximum(low, items.least_for_targets(window, group.asked))
        low = np.where(items.service_level + items.fill_rate > 0, serving, low)
        return np.where(is_whole, np.ceil(low), low)

    def _settled(self, short: Amounts) -> tuple[Amounts, Amounts]:
        """The safety stock that is cheapest in the long run, and what a step then costs.

        The long run needs few steps, since the paths begin spread over an order cycle.
        """
        group, item, items = self._group, self._group.item, self._group.items
        window, (skipped, _, fading) = group.window, self._span
        is_whole, mean = (window == np.rint(window)).all(1), window.mean(1, dtype=float)
        batch, paths = np.maximum(self._extra, items.least_order), -(-window.shape[1] // _SHARE)
        periods, low = self._long_run(short, paths), self._lowest_level(batch, is_whole)
        grain = np.where(is_whole, 1, self._spread / 8)
        life_left = item.life_left if item.life is None else 1.0 * item.life
        fresh = group.placed(item._replace(due=0 * item.due, life_left=life_left))
        unit = np.where(is_whole, 1, batch / _GRAINS + TINY)

        def cost(numbers: Candidates, wanted: Flags) -> Candidates:
            level = low[:, None] + numbers * grain[:, None]
            trial = Trial(
                order=np.nan * level,
                safety=level - (mean + is_whole / 2)[:, None],
                on_hand=level,
                spread=batch / unit,
                grain=unit,
                skipped=skipped,
                fading=fading,
                doubt=0 * low,
                best_stock=np.nan * low,
            )
            steps = (item.lead + periods * item.review) * wanted
            return group.run(
                rollouts.costs, (group.kept, paths), steps, fresh, self._placed[1], trial
            )

        wanted = (self._is_open | (items.supplier > 0)) & (group.rate > 0)
        last, stride = np.ceil((window.max(1) - low).clip(0) / grain), self._spread / 2 / grain
        guess = (self._newsvendor(window) - low) / grain
        best, least = descend(cost, wanted, guess, stride, last, 2 * np.rint(stride).clip(1) - 2)
        each_step = least / ((periods - skipped - (fading - 1) / 2) * item.review)
        must_serve = items.backorders | (items.service_level + items.fill_rate > 0)
        losing = np.where(must_serve, np.inf, items.shortage_cost * group.rate)
        safety = np.where(each_step < losing, low + best * grain - mean - is_whole / 2, -1 / TINY)
        return safety, np.where(wanted, np.minimum(each_step, losing), np.nan)
