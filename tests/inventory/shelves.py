"""Items and paths for the tests of orders, with no model in between."""

from types import SimpleNamespace

import numpy as np

from tcnjax.inventory.choosing import Outcomes, outcomes
from tcnjax.inventory.items import Items
from tcnjax.inventory.ordering import Demand, orders_for
from tcnjax.uncertainty.paths import Drawn


def items_of(count=1, steps=32, **given):
    return Items.of(count, steps, **{"pack": 1.0, **given})


def paths_of(distribution, steps, count=20_000):
    """Independent steps, each with evenly spaced quantiles."""
    rng, values = np.random.default_rng(0), distribution.ppf((np.arange(count) + 0.5) / count)
    return np.float32([[rng.permutation(values) for _ in range(steps)]])


def decide(demand, items):
    """From ``demand [items or 1, steps, paths]``: the orders, and what to expect of them alone."""
    demand = np.broadcast_to(demand, (len(items), *demand.shape[1:]))
    source = Drawn(*demand.shape[:2], lambda rows, _: demand[rows].swapaxes(1, 2))
    given = Demand(source, demand.shape[1], lambda: demand.mean((1, 2)), demand.shape[2])
    expected = np.zeros((len(Outcomes._fields), len(items)))

    def expect(rows, group, order):
        expected[:, rows] = outcomes(group, order)

    (found,) = orders_for(given, [items], np.ones(len(items), bool), expect)
    return SimpleNamespace(**found._asdict(), **Outcomes(*expected)._asdict())


def order(demand, due=(), **given):
    return decide(demand, items_of(due=np.pad(np.array(due, float), (0, 32 - len(due))), **given))
