"""The textbook rule that a model's orders are replayed beside."""

from dataclasses import replace

import numpy as np
import scipy

from tcnjax.data import ragged
from tcnjax.inventory import suppliers
from tcnjax.inventory.items import Amounts, ByStep, Flags, Items
from tcnjax.inventory.replaying import flows

_SHARES = (np.arange(500) + 0.5) / 500


def moving_average_order(recent: ByStep, items: Items, wanted: Flags) -> Amounts:
    """Order up to the mean demand until the next order arrives, plus a safety stock for normal
    errors, in economic quantities. ``recent`` is NaN where nothing is known."""
    sizes = np.full(len(recent), recent.shape[1])
    mean = np.nan_to_num(ragged.means(recent.ravel(), sizes)).clip(0)
    variance = np.nan_to_num(ragged.means(((recent - mean[:, None]) ** 2).ravel(), sizes))
    items = suppliers.with_shares(items, mean)
    need = _target(items, mean, variance) - _supply(items, mean)
    extra = np.maximum(items.economic_order(mean), mean * items.interval) - mean * items.review
    runs_low = wanted & (need > np.where(extra > 0, 0, items.minimum / 2))
    # One item that runs low brings all of a supplier's up to their levels.
    is_joint = (items.shared_cost > 0) | (items.interval > items.review)
    runs_low |= wanted & is_joint & (suppliers.total(items, runs_low) > 0)
    need, pack = (need + extra.clip(0)).clip(0), np.where(items.pack, items.pack, 1)
    nearest = np.where(items.pack, pack * np.rint(need / pack), need)
    order = items.in_packs(np.maximum(nearest, items.minimum) * (runs_low & (need > 0)))
    if not items.supplier.any():
        return order
    # A limit scales all orders alike, and less than half of a minimum is not ordered.
    amounts = suppliers.amounts_around(items, order, 0 * order)
    costs = items.size[:, None] * (amounts - order[:, None]) ** 2 / (order[:, None] + 1e-9)
    free = replace(items, joint_cost=0 * order)
    return np.nan_to_num(suppliers.within_limits(free, wanted, order, 0 * order, amounts, costs))


def _target(items: Items, mean: Amounts, variance: Amounts) -> Amounts:
    served = np.minimum(items.review, items.shelf_life)
    steps = items.lead_time + served
    spread = np.sqrt(variance * np.minimum(steps, items.shelf_life))
    level = np.maximum(items.service_level, items.critical_ratio)
    target = mean * steps + scipy.special.ndtri(level.clip(1e-9)) * spread
    if (rows := items.fill_rate > 0).any():
        need = (mean * steps)[rows, None] + spread[rows, None] * scipy.special.ndtri(_SHARES)
        least = items[rows].least_for_targets(need, (mean * served)[rows, None])
        target[rows] = np.maximum(target[rows], least)
    return target


def _supply(items: Items, mean: Amounts) -> Amounts:
    """All that comes before the next order, less what would spoil before this one arrives."""
    steps = np.arange(int((items.first_step + items.review).max()))
    coming = steps < (items.first_step + items.review)[:, None]
    supply = items.on_hand + np.sum(items.due[:, : len(steps)], 1, where=coming)
    if np.isinf(items.shelf_life).all():
        return supply
    waste = flows(items, mean[:, None] * np.ones(len(steps)))[1]
    return supply - np.sum(waste, 1, where=steps < np.ceil(items.lead_time)[:, None])
