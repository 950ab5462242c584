"""Orders, against the answers of inventory theory."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tcnjax as tj
from tcnjax.inventory.replaying import Shop, order_steps
from tests.cases import plan
from tests.inventory.shelves import decide, items_of, order, paths_of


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


@pytest.mark.parametrize("backorders", [False, True])
@pytest.mark.parametrize("lead_time", [2, 1.4])
@pytest.mark.parametrize(("target", "level"), [("service_level", 0.8), ("fill_rate", 0.95)])
def test_a_target_is_met_in_a_replay(target, level, lead_time, backorders):
    truth, count, steps = stats.poisson(20), 60, 62
    given = {"lead_time": lead_time, "review": 3, "pack": 0, "backorders": backorders}
    items, paths = items_of(count, steps + 8, **given, **{target: level}), paths_of(truth, 5, 2000)
    demand = truth.rvs((count, steps), np.random.default_rng(1)).astype(float)
    shop = Shop(items, demand)
    for step in np.flatnonzero(order_steps(items, steps)[0]):
        shop.place(step, decide(paths, shop.before(step)).order)
    shortage = shop.ledger().shortage[:, 2:]  # a delivery within step 1 ends a period within step 4
    if target == "fill_rate":
        assert 1 - shortage.sum() / demand[:, 2:].sum() == pytest.approx(level, abs=0.006)
    else:
        served = (shortage.reshape(count, -1, 3) == 0).all(2)
        assert served.mean() == pytest.approx(level + 0.01, abs=0.03)  # whole demand overshoots


@pytest.mark.parametrize("backorders", [False, True])
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_a_service_level_is_met_in_a_replay(level, backorders):
    truth, count, steps = stats.gamma(4, scale=5), 150, 62
    given = {"lead_time": 2, "review": 3, "pack": 0, "backorders": backorders}
    items = items_of(count, steps + 8, service_level=level, **given)
    paths = paths_of(truth, 5, 2000)
    shop = Shop(items, truth.rvs((count, steps), np.random.default_rng(1)))
    for step in np.flatnonzero(order_steps(items, steps)[0]):
        shop.place(step, decide(paths, shop.before(step)).order)
    served = (shop.ledger().shortage[:, 2:].reshape(count, -1, 3) == 0).all(2)
    assert served.mean() == pytest.approx(level, abs=0.02)


def test_three_days_in_weekly_data_are_as_in_daily_data():
    given = {"on_hand": 4.0, "service_level": 0.95}
    daily = order(paths_of(stats.poisson(2), 14), lead_time=3, review=7, **given)
    weekly = order(paths_of(stats.poisson(14), 2), lead_time=3 / 7, **given)
    assert weekly.order == daily.order
    assert weekly.shortage_before == pytest.approx(daily.shortage_before, rel=0.03)
    assert weekly.expected_stock == pytest.approx(daily.expected_stock, rel=0.03)


def test_bread_is_a_newsvendors_and_its_waste_is_foreseen():
    truth, costs = stats.norm(100, 20), {"holding_cost": 1e-3, "shortage_cost": 3.0, "unit_cost": 1}
    found = order(paths_of(truth, 5, 4000), [90, 140], lead_time=2, shelf_life=1, pack=0, **costs)
    assert found.order[0] == pytest.approx(truth.ppf(0.75), abs=0.5)
    assert found.expected_waste[0] == pytest.approx(
        found.order[0] - 100 + found.expected_shortage[0]
    )
    z = stats.norm.ppf(0.75)
    assert found.expected_cost[0] == pytest.approx(4 * 20 * stats.norm.pdf(z), rel=0.01)


@pytest.mark.parametrize(
    ("rate", "given", "right"),
    [
        (20, {"order_cost": 25.0}, 100),  # the economic order quantity
        (20, {"order_cost": 25_000.0}, 3162),
        (0.2, {"order_cost": 25.0}, 10),
        (
            20,
            {"order_cost": 2500.0, "shelf_life": 12, "unit_cost": 200.0},
            215,
        ),  # nearly sure to sell
    ],
)
def test_the_horizon_does_not_bias_a_large_order(rate, given, right):
    given |= {"holding_cost": 0.1, "shortage_cost": 40.0, "lead_time": 1}
    short, long = (order(paths_of(stats.poisson(rate), n, 1000), **given).order[0] for n in (2, 90))
    # Beside a safety stock, an order may hold a step's demand more, at nearly the same cost.
    for found in (short, long):
        assert 0.9 * right <= found <= 1.1 * right + rate + 3 * rate**0.5


def test_an_order_cost_takes_a_coming_delivery_and_a_promotion_into_account():
    given = {"order_cost": 100.0, "holding_cost": 0.1, "shortage_cost": 10.0}
    steady = paths_of(stats.poisson(20), 21, 1000)
    assert order(steady, **given).order[0] == pytest.approx(210, abs=20)
    assert order(steady, [0, 0, 0, 0, 0, 400], **given).order[0] == pytest.approx(115, abs=15)
    assert order(steady + 200 * np.float32(np.arange(21) == 1)[:, None], **given).order[0] > 330


def test_packs_and_minimums_take_the_cheapest_amount_that_is_allowed():
    demand, bread = paths_of(stats.poisson(9), 1, 4000), {"shelf_life": 1, "unit_cost": 1.0}
    for pack, minimum, shortage in itertools.product([1, 4, 12, 40], [0, 13, 60], [0, 0.5, 9]):
        allowed = np.array([q for q in range(0, 121, pack) if q == 0 or q >= minimum])
        gap = allowed[:, None] - demand[0]
        best = allowed[np.maximum(gap, -shortage * gap).mean(1).argmin()]
        costs = {"holding_cost": 0.1, "shortage_cost": float(shortage), **bread}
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


@pytest.mark.parametrize("freq", ["W-MON", "W-SUN"])  # the same weeks, by their first and last day
def test_an_order_within_a_step_can_be_handed_back_as_due(freq):
    weeks = pd.date_range("2024-01-01", periods=12, freq=freq, tz="Europe/Berlin")
    table = pd.DataFrame({"unique_id": "a", "ds": weeks, "y": 70.5})
    forecast = tj.Forecaster("seasonalnaive", horizon=4).fit(table).predict()
    items = pd.DataFrame(
        {"unique_id": ["a"], "on_hand": 0, "lead_time": 0.42, "service_level": 0.9}
    )
    first = forecast.orders(items)
    assert first.ds[0] == pd.Timestamp("2024-03-28", tz="Europe/Berlin")
    assert (first.order[0], first.shortage_before[0]) == pytest.approx(
        (70.5, 0.42 * 70.5), rel=1e-3
    )
    due = pd.DataFrame({"unique_id": ["a"], "ds": first.ds, "quantity": 100})
    assert forecast.orders(items, due=due).order[0] == 0
    late = forecast.orders(items, due=due.assign(ds=first.ds + pd.Timedelta(days=1)))
    assert late.order[0] == first.order[0]
