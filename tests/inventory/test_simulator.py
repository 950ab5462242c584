"""The simulator against a shelf of dated units, its gradients, and its orders on any input."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import tcnjax as tj
from tcnjax import core
from tcnjax.inventory import rollouts
from tcnjax.inventory.replaying import Shop
from tests.inventory.shelves import decide, items_of


def by_hand(demand, arriving, on_hand, life, backorders):
    """Each step's stock, backlog, shortage and waste. A unit is its last step on sale."""
    shelf, owed, rows = [max(life - 2, 0)] * on_hand, 0, []
    for step, (wanted, count) in enumerate(zip(demand, arriving, strict=False)):
        shelf += [step + life - 1] * count
        missing = max(owed + wanted - len(shelf), 0)
        left = shelf[owed + wanted :]
        shelf, owed = [last for last in left if last > step], missing * backorders
        rows.append((len(shelf), owed, min(missing, wanted), len(left) - len(shelf)))
    return np.transpose(rows)


@pytest.mark.parametrize("seed", range(12))
def test_costs_and_replays_are_those_of_dated_units(seed):
    rng = np.random.default_rng(seed)
    lead, review, life, on_hand = (int(x) for x in rng.integers([0, 1, 1, 0], [4, 4, 6, 9]))
    demand, orders, due = rng.poisson([[2], [2 * review], [0.3]], (3, 30))
    orders *= np.arange(30) % review == 0
    arriving, backorders = due + np.pad(orders, (lead, 0))[:30], bool(seed % 2)
    stock, owed, short, waste = right = by_hand(demand, arriving, on_hand, life, backorders)
    given = {"lead_time": lead, "review": review, "shelf_life": life, "backorders": backorders}
    given |= {"on_hand": on_hand, "holding_cost": 1, "shortage_cost": 10, "unit_cost": 100}
    costs = stock + 10 * (owed if backorders else short) + 100 * waste + 1000 * (orders > 0)
    found = core.inventory_cost(demand, orders=orders, due=due, order_cost=1000, **given)
    assert found.tolist() == costs.tolist()
    shop = Shop(items_of(steps=40, due=np.pad(due, (0, 10)), **given), 1.0 * demand[None])
    for step, amount in enumerate(orders):
        shop.place(step, amount[None])
    ledger = shop.ledger()
    found = np.concatenate([ledger.stock, ledger.backlog, ledger.shortage, ledger.waste])
    assert found.tolist() == right.tolist()


def test_the_gradient_in_a_level_is_the_newsvendors():
    demand = np.random.default_rng(0).normal(50, 10, (3000, 12))
    given = {"holding_cost": 1.0, "shortage_cost": 4.0, "lead_time": 1, "backorders": True}

    def cost(level):
        return core.inventory_cost(demand, levels=level, **given)[:, 1:].mean()

    levels, slope = np.array([85.0, 100, 112, 130]), jax.jit(jax.vmap(jax.grad(cost)))
    right = 5 * stats.norm(100, 200**0.5).cdf(levels) - 4
    np.testing.assert_allclose(slope(levels), right, atol=0.05)
    assert jax.jvp(cost, (100.0,), (1.0,))[1] == pytest.approx(right[1], abs=0.05)


def test_an_order_of_nothing_has_the_gradient_of_a_lost_sale():
    def cost(orders):
        return core.inventory_cost([3, 3], orders=orders, holding_cost=1, shortage_cost=4).sum()

    assert jax.grad(cost)(np.zeros(2)).tolist() == [-4, -4]


@pytest.mark.parametrize("given", [{}, {"orders": 1, "levels": 1}, {"orders": 1, "lead_time": 0.5}])
def test_a_cost_needs_one_rule_and_whole_steps(given):
    with pytest.raises(tj.InputError):
        core.inventory_cost([1], holding_cost=1, shortage_cost=1, **given)


def random_items(rng, count, scale=1.0):
    def some(*values):
        return rng.choice(values, count)

    rate, review, backorders = some(0, 0.02, 0.4, 3, 80), some(1, 1, 2, 5), some(False, False, True)
    level = rng.gamma(3, 1 / 3, (count, 1, 400)) * rng.uniform(0, 2, (count, 9, 1))
    given = {"on_hand": some(0, 0, 2, 40), "pack": some(0, 1, 1, 6), "minimum": some(0, 0, 0, 10)}
    given["due"] = rng.poisson(rate[:, None] / 2, (count, 32))
    items = items_of(
        count,
        **{name: scale * x for name, x in given.items()},
        lead_time=some(0, 1, 3, 0.3, 2.5),
        review=review,
        backorders=backorders,
        service_level=some(0, 0, 0.9),
        fill_rate=some(0, 0, 0.95),
        holding_cost=some(0.01, 0.3),
        shortage_cost=some(0, 1, 20),
        order_cost=scale * some(0, 0, 5),
        unit_cost=2,
        shelf_life=review + some(np.inf, np.inf, 0, 2, 20),
    )
    return np.float32(scale * rng.poisson(rate[:, None, None] * level)), items


@pytest.mark.parametrize("demand", [0, 1e-33, -2, 7.5])
def test_sure_demand_is_ordered_and_none_is_not(demand):
    given = {"service_level": 0.9, "holding_cost": 0.1, "shortage_cost": 5, "minimum": 5}
    given |= {"pack": [0, 2.5, 0], "backorders": [0, 0, 1], "order_cost": [0, 0, 0.1]}
    items = items_of(3, supplier=[0, 1, 2], joint_maximum=1e4, **given)
    found = decide(np.full((1, 4, 3), demand, np.float32), items)
    np.testing.assert_allclose(found.order, demand * (demand > 1), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 2.0**-20, 2.0**24])
def test_any_item_gets_an_order_that_is_allowed_and_meets_its_target(scale):
    demand, items = random_items(np.random.default_rng(0), 300, scale)
    found = decide(demand, items)
    assert all(np.isfinite(x).all() and (x >= 0).all() for x in vars(found).values())
    np.testing.assert_array_equal(found.order, items.in_packs(found.order))
    assert (found.stockout_probability <= 1 - items.service_level + 1e-9).all()
    assert not found.order[~demand.any((1, 2))].any()
    assert (found.expected_waste <= found.order * np.isfinite(items.shelf_life) * (1 + 1e-6)).all()
    rows = np.arange(0, 300, 7)  # and it does not depend on the other items
    np.testing.assert_array_equal(decide(demand[rows], items[rows]).order, found.order[rows])


@pytest.mark.slow
def test_an_accelerators_form_gives_the_same_orders(monkeypatch):
    demand, items = random_items(np.random.default_rng(1), 24)
    expected = decide(demand, items)
    monkeypatch.setattr(rollouts, "on_cpu", lambda: False)
    monkeypatch.setattr(rollouts, "program", functools.cache(rollouts.program.__wrapped__))
    for name, values in vars(decide(demand, items)).items():
        np.testing.assert_allclose(values, vars(expected)[name], rtol=0.01, atol=0.05)
