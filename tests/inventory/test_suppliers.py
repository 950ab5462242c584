"""A supplier's terms: the best orders within them, and how its table is read."""

import itertools
import re

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tcnjax as tj
from tcnjax.cli import main
from tcnjax.inventory.replaying import Shop
from tcnjax.inventory.stock import Stock
from tests.cases import sales
from tests.inventory.shelves import decide, items_of, paths_of


@pytest.mark.parametrize("seed", range(8))
def test_limits_hold_and_cost_little_more_than_the_best_that_fits(seed):
    """Bread's cost depends on today's order alone, so all orders can be tried."""
    rng = np.random.default_rng(seed)
    rate, size, shortage = rng.uniform([[3], [1], [2]], [[14], [3], [9]], (3, 3))
    demand, pack = (
        np.float32(rng.poisson(rate[:, None, None], (3, 2, 1000))),
        rng.choice([1, 1, 2], 3),
    )
    low, high = np.array([[0, 0.6], [1.5, np.inf], [0.7, 0.8], [1.5, 1.6]][seed % 4]) * (
        rate @ size
    )
    given = {"holding_cost": 0.01, "shortage_cost": shortage, "unit_cost": 1, "shelf_life": 1}
    terms = {"supplier": 1, "size": size, "joint_minimum": low, "joint_maximum": high}
    found = decide(demand, items_of(3, pack=pack, **given, **terms)).order
    assert low <= found @ size <= high and not (found % pack).any()
    gap = np.arange(60)[:, None, None] - demand[:, 0]
    costs = np.maximum(gap, -shortage[:, None] * gap).mean(2)
    every = np.array(list(itertools.product(*(range(0, 60, step) for step in pack))))
    every = every[(every @ size >= low) & (every @ size <= high)]
    assert costs[found.astype(int), range(3)].sum() < 1.05 * costs[every, range(3)].sum(1).min()


def test_a_maximum_cuts_the_targets_by_the_same_share():
    demand = np.concatenate([paths_of(stats.poisson(rate), 2, 1000) for rate in (100, 300)])
    found = decide(
        demand, items_of(2, service_level=0.9, supplier=1, size=[3, 1], joint_maximum=330)
    )
    assert 327 < found.order @ [3, 1] <= 330
    np.testing.assert_allclose(found.order / found.serving, 0.5, atol=0.05)


def test_the_cost_of_a_supplier_of_one_item_is_the_items_own():
    demand, stocks = paths_of(stats.poisson(20), 8, 1000), [0, 30, 45, 90]
    given = {"on_hand": stocks, "lead_time": 1, "holding_cost": 0.1, "shortage_cost": 10}
    own = decide(demand, items_of(4, order_cost=25, **given)).order
    joint = decide(demand, items_of(4, supplier=[1, 2, 3, 4], joint_cost=25, **given)).order
    assert joint.tolist() == own.tolist() and own[0] > 90 and own[-1] == 0


@pytest.mark.slow
@pytest.mark.parametrize("terms", [{"joint_cost": 80}, {"joint_minimum": 160}])
def test_a_week_of_goods_is_ordered_together_once_a_week(terms):
    """Both terms ask for 8 steps of demand at once, which costs 10 a step to hold."""
    rates, steps = np.array([2, 6, 12]), 80
    paths = np.concatenate([paths_of(stats.poisson(rate), 14, 1000) for rate in rates])
    given = {"holding_cost": 0.125, "shortage_cost": 5, "lead_time": 1, "on_hand": 2 * rates}
    demand = 1.0 * np.random.default_rng(0).poisson(rates[:, None], (3, steps))
    shop = Shop(items_of(3, steps + 32, supplier=1, **given, **terms), demand)
    for step in range(steps):
        shop.place(step, decide(paths, shop.before(step)).order)
    ledger = shop.ledger()
    assert 9 <= ledger.order.any(0).sum() <= 13
    assert 0.125 * ledger.stock.sum() + 5 * ledger.shortage.sum() < 1.45 * 10 * steps


ITEMS = pd.DataFrame({"unique_id": ["s0", "s1", "s2"], "supplier": ["007", "007", "Süd"]})
ITEMS = ITEMS.assign(on_hand=0, lead_time=1, review=7, holding_cost=0.1, shortage_cost=4.0)
ITEMS = ITEMS.assign(unit_cost=2.0, pallets=0.01, pack=1)
TERMS = pd.DataFrame({"supplier": ["007", "Süd"], "maximum": [100, 0.2], "unit": ["", "pallets"]})


@pytest.fixture(scope="module")
def forecast():
    table = sales(3)[["unique_id", "ds", "y"]]
    return tj.Forecaster(horizon=14, training=tj.Training(steps=0)).fit(table).predict()


def test_limits_are_in_money_or_in_a_named_column(forecast, tmp_path, caplog):
    found = forecast.orders(ITEMS, suppliers=TERMS)
    assert (found.order[:2].sum(), found.order[2]) == (50, 20) and "Ignored" not in caplog.text
    assert (found.expected_shortage > forecast.orders(ITEMS).expected_shortage).all()
    theirs = TERMS.assign(supplier=[7, "süd "]).rename(columns={"supplier": "Vendor"})
    theirs.to_csv(path := tmp_path / "terms.csv", index=False, sep=";", decimal=",")
    items = ITEMS.rename(columns={"supplier": "Vendor"})
    assert forecast.orders(items, suppliers=path, columns={"supplier": "Vendor"}).equals(found)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"maximum": [100, "#REF!"]}, "maximum must be a number"),
        ({"minimum": [0, 1]}, "minimum is above its maximum"),
        ({"unit": ["", "crates"]}, "'crates' is no column"),
        ({"unit": ["", "on_hand"]}, "on_hand must be above 0"),
    ],
)
def test_wrong_terms_stop_only_that_suppliers_items(forecast, change, words, caplog):
    found = forecast.orders(ITEMS, suppliers=TERMS.assign(**change))
    assert found.unique_id.tolist() == ["s0", "s1"] and re.search(words, caplog.text)


def test_terms_that_cannot_be_kept_or_are_not_used_are_named(forecast, caplog):
    items = ITEMS.assign(pack=[1, 1, 30], service_level=0.9)
    terms = pd.concat([TERMS.assign(minimum=[0, 0.1]), TERMS[:1].assign(supplier="Nord")])
    assert forecast.orders(items, suppliers=terms).order[2] == 0
    said = {line.msg.subject: line.msg.ids for line in caplog.records}
    assert (said["between"], said["target"]) == (("s2",), ("s0", "s1")) and "'Nord'" in caplog.text
    with pytest.raises(tj.InputError, match="'supplier' is missing"):
        forecast.orders(ITEMS.drop(columns="supplier"), suppliers=TERMS)


def test_the_commands_keep_to_the_limits_or_refuse_a_table_in_parts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tcnjax.io.budget._LEAST_ROOM", 200_000)
    for name, table in (
        ("sales", sales(100)[["unique_id", "ds", "y"]]),
        ("i", ITEMS),
        ("s", TERMS),
    ):
        table.to_csv(f"{name}.csv", index=False)
    model, terms = ["-m", "seasonalnaive", "--horizon", "14"], ["i.csv", "--suppliers", "s.csv"]
    assert main(["fit", "sales.csv", *model, "-o", "shop"]) == 0
    assert main(["order", "shop", *terms, "-o", "orders.csv"]) == 0
    assert pd.read_csv("orders.csv").order.sum() == 70
    assert main(["order", "shop", *terms, "--data", "sales.csv", "--memory=1MB", "-o", "x.csv"]) > 0
    assert "supplier's limits" in capsys.readouterr().err and not (tmp_path / "x.csv").exists()
    outputs = ["-o", "steps.csv", "--trade-off", "trade.png"]
    assert main(["simulate", "sales.csv", *terms, *model, "--periods", "7", *outputs]) == 0
    assert pd.read_csv("steps.csv").groupby("model").order.sum().tolist() == [70, 70]
    assert "0.9950" in capsys.readouterr().out and (tmp_path / "trade.png").exists()


def test_suppliers_are_refused_on_several_hosts_before_any_forecast(monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    items = pd.DataFrame({"unique_id": ["a"], "on_hand": 0, "lead_time": 1, "supplier": "north"})
    with pytest.raises(tj.InputError, match="one host"):
        Stock.of(items, None, items[["supplier"]], None, {})
