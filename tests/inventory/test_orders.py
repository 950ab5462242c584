"""Orders, against the answers of inventory theory."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tcnjax.inventory.items import Items
from tcnjax.inventory.ordering import decide
from tcnjax.inventory.replaying import replay
from tests.cases import plan


def items_of(count=1, **given):
    usual = {"on_hand": 0.0, "lead_time": 0, "review": 1, "pack": 1.0, "minimum": 0.0}
    usual |= dict.fromkeys(("service_level", "holding_cost", "shortage_cost"), np.nan)
    values = {**usual, "backorders": False, **given}
    return Items(**{name: np.broadcast_to(value, count) for name, value in values.items()})


def paths_of(distribution, steps, count=20_000):
    """Independent steps, each with evenly spaced quantiles."""
    rng, values = np.random.default_rng(0), distribution.ppf((np.arange(count) + 0.5) / count)
    return np.float32([[rng.permutation(values) for _ in range(steps)]])


def order(demand, due=(), **given):
    due = np.pad(np.array([due], float), ((0, 0), (0, demand.shape[1] - len(due))))
    return decide(demand, items_of(**given), due)


@pytest.mark.parametrize("steps", [1, 6])
def test_the_newsvendor_orders_the_critical_quantile(steps):
    truth = stats.norm(100, 20)
    found = order(paths_of(truth, steps), holding_cost=1.0, shortage_cost=3.0, on_hand=30.0, pack=0)
    assert found.order[0] == pytest.approx(truth.ppf(0.75) - 30, abs=0.3)
    assert found.stockout_probability[0] == pytest.approx(0.25, abs=0.005)
    shortage = 20 * (stats.norm.pdf(z := stats.norm.ppf(0.75)) - z * 0.25)
    assert found.expected_shortage[0] == pytest.approx(shortage, rel=0.02)
    assert found.expected_stock[0] == pytest.approx(20 * z + shortage, rel=0.02)


def test_single_units_of_a_vast_demand_are_no_obstacle():
    truth = stats.norm(1e10, 1e9)
    found = order(paths_of(truth, 1), holding_cost=1.0, shortage_cost=3.0)
    assert found.order[0] == pytest.approx(truth.ppf(0.75), rel=1e-3)


@pytest.mark.parametrize("rate", [0.3, 5])
@pytest.mark.parametrize("on_hand", [-3.0, 1.0])
def test_backorders_give_the_base_stock_level(rate, on_hand):
    given = {"lead_time": 3, "holding_cost": 1.0, "shortage_cost": 9.0, "backorders": True}
    found = order(paths_of(stats.poisson(rate), 8), [0, 1], on_hand=on_hand, **given)
    assert found.order[0] == stats.poisson(4 * rate).ppf(0.9) - on_hand - 1


def lost_sales_cost(rate, penalty, policy=None, most=22):
    """The long-run cost of a step with a lead time of 2, by value iteration. A state is the stock
    after this step's delivery, and the next delivery. Without a policy, that of the best one."""
    stock, demand = np.arange(2 * most), np.arange(60)
    chance, left = stats.poisson(rate).pmf(demand), np.maximum(stock[:, None] - demand, 0)
    cost = (left + penalty * np.maximum(demand - stock[:, None], 0)) @ chance
    after, value = (
        np.minimum(left[:, None] + stock[:most, None], stock[-1]),
        np.zeros((2 * most, most)),
    )
    for _ in range(150):
        each = cost[:, None, None] + np.einsum("sndq,d->snq", value[after], chance)
        new = (
            each.min(2)
            if policy is None
            else np.take_along_axis(each, policy[..., None], 2)[..., 0]
        )
        gain, value = new[0, 0] - value[0, 0], new - new[0, 0]
    return gain


@pytest.mark.parametrize(("rate", "penalty"), [(5, 4), (5, 9), (5, 19), (2, 5)])
def test_lost_sales_cost_within_three_percent_of_the_optimum(rate, penalty):
    states = np.array(list(itertools.product(range(44), range(22))), float)
    demand = np.broadcast_to(paths_of(stats.poisson(rate), 8, 2000), (len(states), 8, 2000))
    costs = {"holding_cost": 1.0, "shortage_cost": float(penalty)}
    items = items_of(len(states), on_hand=states[:, 0], lead_time=2, **costs)
    policy = decide(demand, items, states[:, 1:] * np.eye(8)[1]).order.reshape(44, 22).astype(int)
    best = lost_sales_cost(rate, penalty)
    if rate == 5:  # Zipkin (2008), Old and new methods for lost-sales inventory systems
        assert best == pytest.approx({4: 4.40, 9: 6.09, 19: 7.66}[penalty], abs=0.01)
    assert best <= lost_sales_cost(rate, penalty, policy) < 1.03 * best


@pytest.mark.parametrize("backorders", [False, True])
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_a_service_level_is_met_in_a_replay(level, backorders):
    truth, count, steps = stats.gamma(4, scale=5), 150, 62
    given = {"lead_time": 2, "review": 3, "pack": 0, "backorders": backorders}
    paths = np.broadcast_to(paths_of(truth, 5, 2000), (count, 5, 2000))

    def rule(_, stock, due):
        return decide(
            paths, items_of(count, on_hand=stock, service_level=level, **given), due[:, :5]
        ).order

    demand = truth.rvs((count, steps), np.random.default_rng(1))
    ledger = replay(rule, demand, items_of(count, **given), np.zeros((count, steps + 5)))
    served = (ledger.shortage[:, 2:].reshape(count, -1, 3) == 0).all(2)
    assert served.mean() == pytest.approx(level, abs=0.02)


def test_packs_and_minimums_take_the_cheapest_amount_that_is_allowed():
    demand = paths_of(stats.poisson(9), 1)
    for pack, minimum, shortage in itertools.product([1, 4, 12, 40], [0, 13, 60], [0, 0.5, 9]):
        allowed = np.array([q for q in range(0, 121, pack) if q == 0 or q >= minimum])
        gap = allowed[:, None] - demand[0]
        best = allowed[np.maximum(gap, -shortage * gap).mean(1).argmin()]
        costs = {"holding_cost": 1.0, "shortage_cost": float(shortage)}
        assert order(demand, pack=float(pack), minimum=float(minimum), **costs).order[0] == best
    assert order(demand, service_level=0.9, pack=6.0).order[0] == 18  # 13 are needed
    assert order(demand, service_level=0.9, pack=6.0, minimum=20.0).order[0] == 24
    assert order(demand, service_level=0.9, minimum=20.0, on_hand=13.0).order[0] == 0
    assert order(demand, service_level=0.9, holding_cost=1.0, shortage_cost=1.0).order[0] == 13


def test_demand_before_the_order_arrives_is_lost_or_waits():
    demand, given = np.full((1, 4, 10), 10, np.float32), {"lead_time": 2, "service_level": 0.9}
    lost, waits = (order(demand, [0, 3], on_hand=5.0, backorders=b, **given) for b in (False, True))
    assert (lost.order[0], lost.shortage_before[0]) == (10, 12)
    assert (waits.order[0], waits.expected_shortage[0]) == (22, 0)


@pytest.fixture(scope="module")
def forecast(fitted, table):
    return fitted.predict(future=plan(table))


@pytest.fixture
def items(forecast):
    return pd.DataFrame({"unique_id": forecast.ids, "on_hand": 4, "lead_time": [0, 1, 2] * 2})


def test_orders_are_those_of_the_forecasts_own_paths(forecast, items, tmp_path):
    items = items.assign(service_level=0.9, review=2, backorders="yes")
    due = pd.DataFrame(
        {"unique_id": "s2", "ds": ["2024-03-12"] * 2 + ["2024-06-01"], "quantity": 3}
    )
    items[::-1].to_csv(tmp_path / "items.csv", index=False)
    found = forecast.orders(tmp_path / "items.csv", due=due)
    need = forecast.total(0, dict(zip(forecast.ids, items.lead_time + 2, strict=True)), [0.9])
    np.testing.assert_allclose(found.order, need["q0.9"] - 4 - [0, 0, 6, 0, 0, 0], rtol=1e-5)
    assert found.ds.dt.day.tolist() == [11, 12, 13] * 2
    np.testing.assert_allclose(found.stockout_probability, 0.1, atol=0.0011)


def test_overdue_stock_and_unused_columns_are_named(forecast, items, caplog):
    items = items.assign(service_level=0.9)
    late = pd.DataFrame({"unique_id": ["s0"], "ds": "2024-03-01", "quantity": 2})
    orders = forecast.orders(items.assign(pack_size=6), due=late).order
    assert "'s0' was due before" in caplog.text
    assert "'pack_size'" in caplog.text
    assert orders[0] == pytest.approx(forecast.orders(items, due=late[:0]).order[0] - 2)
