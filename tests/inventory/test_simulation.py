"""Replays, against a planner who calls update, predict and orders by hand."""

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tests.cases import sales

ZERO_SHOT = tj.Training(steps=0)
TABLE = sales(3, 60)[["unique_id", "ds", "y"]].round({"y": 0})
ITEMS = pd.DataFrame(
    {"unique_id": ["s0", "s1", "s2"], "on_hand": [5, 60, 0], "lead_time": [2, 0, 1]}
).assign(review=[1, 3, 2], backorders=[False, False, True], holding_cost=0.5, shortage_cost=4.0)
DAYS = TABLE.ds.unique()[-7:]
DUE = pd.DataFrame({"unique_id": ["s0"], "ds": DAYS[1], "quantity": 9})


def simulate(table=TABLE, items=ITEMS, periods=7, **options):
    model = tj.Forecaster(horizon=5, training=ZERO_SHOT, **options)
    return model.simulate(table, items, periods=periods, due=DUE)


@pytest.fixture(scope="module")
def result():
    return simulate()


def test_a_replay_is_the_weekly_cycle(result):
    model = tj.Forecaster(horizon=5, training=ZERO_SHOT).fit(TABLE[TABLE.ds < DAYS[0]])
    stock, due, cost, met, asked = ITEMS.on_hand.to_numpy(float), DUE, 0, 0, 0
    for step, day in enumerate(DAYS):
        orders = model.predict().orders(ITEMS.assign(on_hand=stock), due=due)
        placed = orders.rename(columns={"order": "quantity"})[step % ITEMS.review == 0]
        due = pd.concat([due, placed[list(DUE)]])
        today, counted = TABLE[TABLE.ds == day], step >= ITEMS.lead_time.to_numpy()
        stock = stock + [
            due.quantity[(due.unique_id == n) & (due.ds == day)].sum() for n in ITEMS.unique_id
        ]
        met += np.clip(stock, 0, today.y.to_numpy()) @ counted
        asked += today.y.to_numpy() @ counted
        stock = stock - today.y.to_numpy()
        cost += np.maximum(0.5 * stock, -4 * stock) @ counted
        stock = np.where(ITEMS.backorders, stock, stock.clip(0))
        model, due = model.update(today), due[due.ds > day]
    own = result.metrics.loc["ForkTCN"]
    assert (own.cost, own.fill_rate) == pytest.approx((cost, met / asked))
    assert result.by_series.groupby("model").cost.sum().tolist() == result.metrics.cost.tolist()
    assert len(result.plot(["s0"]).axes) == 2


def test_no_order_sees_the_demand_that_follows_it(result):
    changed = simulate(TABLE.assign(y=TABLE.y.mask(TABLE.ds >= DAYS[3], 3 * TABLE.y))).steps
    early = changed.ds <= DAYS[3]
    assert changed.order[early].equals(result.steps.order[early])
    assert not changed.order.equals(result.steps.order)


def test_the_moving_average_orders_up_to_steady_demand():
    items = ITEMS.drop(columns=["holding_cost", "shortage_cost"]).assign(service_level=0.9)
    found = simulate(TABLE.assign(y=10), items)
    steps = found.steps.query("model == 'MovingAverage' and unique_id == 's1'")
    assert steps.order.tolist() == [0, 0, 0, 0, 0, 0, 30]
    assert found.metrics.service_level.tolist() == [1, 1]
    assert found.metrics.cost.isna().all()


def test_unknown_demand_is_noted_and_a_late_series_joins_in():
    table = TABLE[(TABLE.unique_id != "s1") | (TABLE.ds >= DAYS[2])]
    found = simulate(table)
    assert "demand of 2 steps is not known" in found.notes[0]
    assert found.by_series.fill_rate.notna().all()


@pytest.mark.parametrize(("periods", "words"), [(2, "'s0' arrives"), (60, "nothing to train on")])
def test_a_replay_that_cannot_work_is_refused(periods, words):
    with pytest.raises(tj.InputError, match=words):
        simulate(periods=periods)


def test_a_replay_books_waste_and_orders_and_keeps_to_the_supplier():
    items = ITEMS.assign(review=1, shelf_life=2, unit_cost=2.0, order_cost=1.0, supplier="north")
    terms = pd.DataFrame({"supplier": ["north"], "maximum": [150], "order_cost": [6]})
    model = tj.Forecaster(horizon=5, training=ZERO_SHOT)
    found = model.simulate(TABLE, items.assign(on_hand=200), periods=7, suppliers=terms)
    for name, steps in found.steps.groupby("model"):
        spent, own = 2 * steps.groupby("ds").order.sum(), found.metrics.loc[name]
        assert 0 < spent.max() <= 150
        assert own.order_cost == pytest.approx((steps.order > 0).sum() + 6 * (spent > 0).sum())
        assert own.waste_cost == 2 * own.waste > 0
        assert own.cost == pytest.approx(own.filter(like="_cost").sum())


def test_the_moving_average_does_not_see_a_value_that_was_set_aside():
    wrong = (TABLE.unique_id == "s1") & (TABLE.ds == TABLE.ds.unique()[-12])
    absurd, empty = (simulate(TABLE.assign(y=TABLE.y.mask(wrong, y))) for y in (999_999, np.nan))
    assert absurd.steps.equals(empty.steps)


def test_the_trade_off_is_the_replay_at_other_service_levels(result):
    by_hand = simulate(items=ITEMS.assign(service_level=0.9, shortage_cost=0)).metrics
    columns, table = ["fill_rate", "stock"], result.trade_off
    pd.testing.assert_frame_equal(table.xs(0.9, level="target")[columns], by_hand[columns])
    assert table.groupby("model").stock.is_monotonic_increasing.all()
    drawn = result.plot_trade_off().axes[0].lines[0]
    assert drawn.get_ydata().tolist() == table.loc["ForkTCN"].fill_rate.tolist()
