"""A new item that borrows another's history."""

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tests.cases import fit, plan, sales, tiny
from tests.planning.shops import DAYS, WEEKDAYS, kinds, means, sheet, shop, zero_shot

LATER = pd.date_range("2024-05-20", periods=28)
TABLE, NEXT = shop([100, 0.4, 900]), shop([100, 0.4, 900], LATER, 1)
LIKE = sheet(unique_id="new", like="i0", factor=0.5)


@pytest.fixture(scope="module")
def model():
    return zero_shot(7, static="region").fit(TABLE)


def of_new(model, **options):
    return model.predict(**options).to_frame().query("unique_id == 'new'")


def test_a_successor_sells_as_the_item_that_has_ended(model, tmp_path):
    model.update(like=LIKE, ended=["i0"]).save(tmp_path / "m")
    updated = tj.Forecaster.load(tmp_path / "m")
    found = of_new(updated)
    np.testing.assert_allclose(found["mean"], 50 * WEEKDAYS, rtol=0.1)
    assert found.ds.tolist() == LATER[:7].tolist()
    assert kinds(updated.predict().notes)["borrowed"].ids == ("new",)
    assert set(updated.history().unique_id) == {"i1", "i2"}
    np.testing.assert_allclose(means(updated.predict())[:2], means(model.predict())[1:], rtol=1e-5)
    pd.testing.assert_frame_equal(of_new(updated.refit()), found, rtol=0.1)


def test_an_item_is_ordered_before_its_launch(model):
    items = sheet(unique_id="new", on_hand=0, lead_time=0, review=7, service_level=0.5)
    orders = model.update(like=LIKE).predict().orders(items)
    assert orders.order[0] == pytest.approx(50 * WEEKDAYS.sum(), rel=0.1)


@pytest.mark.parametrize("hierarchy", [None, [["region"]]])
def test_the_doubt_about_the_factor_lasts_through_a_total(hierarchy):
    model = zero_shot(7, static="region", hierarchy=hierarchy).fit(TABLE)
    totals = model.update(like=sheet(unique_id="new", like="i2")).predict().total()
    old, new = ((totals["q0.9"] / totals["q0.5"])[n] for n in (2, 3))
    assert old < 1.1
    assert new == pytest.approx(1 + 1.28 * 0.3, abs=0.08)


def test_a_slow_movers_share_is_not_rounded_away(model):
    forecast = model.update(like=sheet(unique_id="new", like="i1", factor=0.4)).predict()
    assert means(forecast)[3].mean() == pytest.approx(0.4 * means(forecast)[1].mean(), rel=0.3)


def test_an_item_waits_for_its_launch_and_then_its_own_sales_take_over(model):
    waiting = model.update(like=LIKE).update(NEXT[NEXT.ds < LATER[7]])
    assert of_new(waiting).ds.tolist() == LATER[7:14].tolist()
    assert "no_new_value" not in kinds(waiting.notes)
    own = shop([200], LATER[7:14], 2).assign(unique_id="new")
    rows = pd.concat([NEXT[NEXT.ds.between(LATER[7], LATER[13])], own]).drop(columns="region")
    launched = waiting.update(rows)
    np.testing.assert_allclose(of_new(launched)["mean"], 200 * WEEKDAYS, rtol=0.15)
    stored = launched.history().query("unique_id == 'new'")
    assert (stored.y.tolist(), set(stored.region)) == (own.y.tolist(), {"north"})
    assert launched.exceptions().unique_id[0] == "new"
    month = launched.predict().to_frame(freq="MS", actuals=True).query("unique_id == 'new'")
    assert month.sold.iloc[0] == own.y[own.ds >= "2024-06-01"].sum()


@pytest.mark.parametrize("hierarchy", [None, [["region"]]])
def test_zeros_before_the_launch_are_not_its_history(hierarchy):
    table = pd.concat([TABLE, shop([0]).assign(unique_id="new")])
    updated = zero_shot(7, hierarchy=hierarchy).fit(table).update(like=LIKE)
    np.testing.assert_allclose(of_new(updated)["mean"], 50 * WEEKDAYS, rtol=0.15)
    flop = shop([0], LATER[:14]).assign(unique_id="new")
    assert of_new(updated.update(pd.concat([NEXT[NEXT.ds < LATER[14]], flop])))["mean"].max() < 3


def test_a_new_item_counts_in_the_sums_of_its_own_labels():
    model = zero_shot(7, hierarchy=[["region"]]).fit(TABLE)
    before, after = (
        each.predict().by("region").total()["mean"]
        for each in (model, model.update(like=LIKE.assign(region="south")))
    )
    assert (after - before).tolist() == pytest.approx([0, 50 * WEEKDAYS.sum()], abs=70)


def test_a_successor_can_have_a_successor(model):
    first = model.update(like=LIKE, ended="i0")
    second = first.update(like=sheet(unique_id="newer", like="new", factor=4), ended="new")
    np.testing.assert_allclose(means(second.predict())[-1], 200 * WEEKDAYS, rtol=0.1)


@pytest.mark.parametrize(
    "name", ["deepar", "mlp", pytest.param("pretrained", marks=pytest.mark.slow)]
)
def test_any_model_sees_the_borrowed_values_with_their_promotions(name):
    model = fit(tiny(name, **({"paths": 1000} if name == "deepar" else {}))).update(
        like=sheet(unique_id="new", like="s3")
    )
    ahead = plan(pd.concat([sales(), sales(1).assign(unique_id="new")]), promotion=1)
    forecast = model.predict(future=ahead)
    medians = forecast.to_frame([0.5]).groupby("unique_id")["q0.5"].mean()
    assert medians["new"] == pytest.approx(medians["s3"], rel=0.15)
    function = model.as_function(future=ahead)
    wanted = forecast.to_frame([0.9])["q0.9"].to_numpy()
    np.testing.assert_allclose(
        function.quantiles(function.inputs, [0.9]).ravel(), wanted, rtol=2e-3
    )
    upper = np.quantile(forecast.paths(2000)[-1], 0.9, 0)
    np.testing.assert_allclose(upper, wanted[-5:], rtol=0.15)
    parts = model.explain(future=ahead)
    np.testing.assert_allclose(parts["mean"], forecast.to_frame()["mean"])


def test_a_forecast_without_any_history_says_so(model):
    ahead = pd.DataFrame({"unique_id": "new", "ds": LATER[:7], "region": "north"})
    note = kinds(model.predict(future=ahead).notes)["no_history"]
    assert (note.ids, note.severity) == (("new",), "warning")


def test_numbers_stay_ids_and_several_id_columns_are_read():
    table = TABLE.assign(sku=TABLE.unique_id.str[1].astype(int)).drop(columns="unique_id")
    model = zero_shot(7, id_col="sku").fit(table).update(like=sheet(sku=9, like=0))
    assert model.predict().ids == [0, 1, 2, 9]
    model = zero_shot(7, id_col=["region", "sku"]).fit(table)
    model = model.update(like=sheet(region="south", sku=9, like="north/0"))
    assert model.predict().total().iloc[-1].tolist()[:3] == ["south/9", "south", 9]


@pytest.mark.parametrize(
    ("like", "message"),
    [
        (LIKE.assign(like="nothing"), "needs a look-alike that has values"),
        (LIKE.assign(unique_id="i0"), "its own look-alike"),
        (LIKE.assign(factor=0), "factor above 0"),
        (pd.concat([LIKE, LIKE]), "a second time"),
        (LIKE.rename(columns={"factor": "share"}), "Is 'share' the factor"),
        (LIKE.drop(columns="like"), "'like' is missing"),
    ],
)
def test_a_doubtful_table_is_refused(model, like, message):
    with pytest.raises(tj.InputError, match=message):
        model.update(like=like)


def test_an_item_with_a_history_is_told_that_it_borrows_none(model):
    assert kinds(model.update(like=LIKE.assign(unique_id="i2")).notes)["own_history"].ids == ("i2",)


def test_a_link_ends_once_the_item_has_four_seasons():
    model = zero_shot(7, "seasonalnaive").fit(TABLE[TABLE.ds < DAYS[-28]])
    rows = TABLE[TABLE.ds >= DAYS[-28]]
    rows = pd.concat([rows, rows[:28].assign(unique_id="new")])
    assert "borrowed" in kinds(model.update(like=LIKE).update(rows[:-1]).predict().notes)
    assert "borrowed" not in kinds(model.update(like=LIKE).update(rows).predict().notes)


@pytest.mark.parametrize("reading", [{"absent": "zero"}, {"aggregate": "sum", "freq": "D"}])
def test_where_absent_rows_are_zeros_an_item_begins_with_its_first_row(reading):
    old, new = (table[table.y > 0].drop(columns="region") for table in (TABLE, NEXT))
    waiting = zero_shot(7, **reading).fit(old).update(like=LIKE).update(new[new.ds < LATER[7]])
    np.testing.assert_allclose(of_new(waiting)["mean"], 50 * WEEKDAYS, rtol=0.12)
    first = sheet(unique_id="new", ds=LATER[13], y=40.0)
    launched = waiting.update(pd.concat([new[new.ds.between(LATER[7], LATER[13])], first]))
    assert launched.history().query("unique_id == 'new'").y.tolist() == [40]
