"""Orders that share a supplier: its minimum, its maximum, and the cost of ordering from it."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from tcnjax.inventory.items import TINY, Amounts, Flags, Items

Curves = Float[np.ndarray, "series points"]
POINTS = 32  # orders of an item whose cost is known; between them it is a line
_SLACK = 1e-9  # of a limit
_TARGETS_FIRST = 1e4  # missing a target costs so many times all other costs


def total(items: Items, values: np.ndarray) -> Amounts:
    """For each item, the sum over its supplier's."""
    return np.bincount(items.supplier, values)[items.supplier]


def with_shares(items: Items, rate: Amounts) -> Items:
    """Items are simulated one by one. So in its later orders each bears a share of its supplier's
    cost, such that all would order at the same interval."""
    holding, volume = items.holding * rate, total(items, items.size * rate)
    cost = items.joint_cost * holding / (total(items, holding) + TINY)
    interval = np.minimum(items.joint_minimum / (volume + TINY), items.shelf_life)
    return replace(items, shared_cost=cost, interval=np.maximum(interval, items.review))


def amounts_around(items: Items, best: Amounts, serving: Amounts) -> Curves:
    """Rising orders from 0 up to one that would reach the supplier's minimum by itself."""
    least, half = items.least_order, POINTS // 2
    more = np.maximum(items.joint_minimum / items.size, best) + least
    first = np.maximum(np.where(best > 0, best, more / 100) / 50, items.pack + TINY)
    below = np.linspace(np.minimum(least, best), best, half - 2, axis=1)
    above = best[:, None] + np.geomspace(np.minimum(first, more), more, half, axis=1)
    return np.sort(items.in_packs(np.column_stack([0 * best, serving, below, above])))


def within_limits(
    items: Items, wanted: Flags, alone: Amounts, serving: Amounts, amounts: Curves, costs: Curves
) -> Amounts:
    """The cheapest orders that each supplier takes, from the ``costs`` of some ``amounts``.

    They are NaN where none was found between its minimum and its maximum.
    """
    order, joint = alone.copy(), np.flatnonzero(wanted & (items.supplier > 0))
    for rows in pd.Series(joint).groupby(items.supplier[joint]).apply(np.asarray):
        own, floor, cost = items[rows], serving[rows, None], costs[rows]
        if floor.any():  # Where the targets cannot all be met, each is cut by the same share.
            missing = own.size[:, None] * (floor - amounts[rows]).clip(0) ** 2 / (floor + TINY)
            scale = np.ptp(cost, axis=1).sum() + own.joint_cost[0] + TINY
            cost = cost + _TARGETS_FIRST * scale * missing / missing[missing[:, 0] > 0, 0].min()
        order[rows] = _joint_order(own, alone[rows], amounts[rows], cost)
    return order


def _joint_order(items: Items, alone: Amounts, amounts: Curves, costs: Curves) -> Amounts:
    low, high, spent = items.joint_minimum[0], items.joint_maximum[0], alone @ items.size
    order = alone
    if spent and not low * (1 - _SLACK) <= spent <= high * (1 + _SLACK):
        order = _at_a_price(items, amounts, costs, np.clip(spent, low, high))
        order = _topped_up(items, order, amounts, costs)
        if order @ items.size < low * (1 - _SLACK):
            return np.nan * order
    cost, free = (_cost_at(x, amounts, costs) for x in (order, alone))
    if spent < low:  # Waiting only puts off what the minimum costs, so one review's share counts.
        cost = free + (cost - free) * items.review / items.interval
    return order * ((costs[:, 0] - cost).sum() >= items.joint_cost[0])


def _at_a_price(items: Items, amounts: Curves, costs: Curves, limit: float) -> Amounts:
    """Put a price on what the limit measures, and find by bisection the lowest at which the items'
    own choices stay within it. For a minimum it is below 0."""
    rows, spent = np.arange(len(items)), items.size[:, None] * amounts

    def chosen(height: float) -> Amounts:
        return amounts[rows, (costs + 1e-20 * np.sinh(height) * spent).argmin(1)]

    height, gap = 150.0, 300.0
    for _ in range(32):
        gap /= 2
        height -= gap * (chosen(height - gap) @ items.size <= limit)
    return chosen(height)


def _topped_up(items: Items, order: Amounts, amounts: Curves, costs: Curves) -> Amounts:
    """Add the best that still fits, until the minimum is reached and nothing more pays."""
    low, high, size = items.joint_minimum[0], items.joint_maximum[0], items.size
    while True:
        spent = order @ size
        missing = low - spent if spent < low * (1 - _SLACK) else np.inf
        most = items.in_packs(np.minimum(order + (high - spent) / size, amounts[:, -1]), up=False)
        most = np.minimum(most, items.in_packs(np.minimum(order + missing / size, amounts[:, -1])))
        options = np.minimum(amounts, most[:, None])
        cost = np.where(options < amounts, _cost_at(most, amounts, costs)[:, None], costs)
        more = np.minimum((options - order[:, None]) * size[:, None], missing)
        slope = (cost - _cost_at(order, amounts, costs)[:, None]) / np.maximum(more, TINY)
        slope[more <= _SLACK * spent / 2] = np.inf
        item, point = np.unravel_index(slope.argmin(), slope.shape)
        if slope[item, point] >= (0 if missing == np.inf else np.inf):
            return order
        order[item] = options[item, point]


def _cost_at(order: Amounts, amounts: Curves, costs: Curves) -> Amounts:
    rows, above = np.arange(len(order)), (amounts < order[:, None]).sum(1).clip(1, POINTS - 1)
    (first, last), (begin, end) = ((x[rows, above - 1], x[rows, above]) for x in (amounts, costs))
    return begin + (end - begin) * (order - first) / np.maximum(last - first, 1e-300)
