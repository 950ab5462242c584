"""Brands that share a market, whose true demand is known."""

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tests.planning.shops import kinds, means

WEEKS = pd.date_range("2021-01-03", periods=160, freq="W")


def market(seed=0, shared=True):
    """Two categories of four brands. A promoted one weighs three times as much. In the last four
    weeks there is one promotion: of a0, in the second."""
    rng = np.random.default_rng(seed)
    on = rng.random((2, 4, 160)) < 0.15
    on[..., -4:], on[0, 0, -3] = False, True
    weight = 1 + 2 * on
    y = rng.poisson(4000 * weight / (weight.sum(1, keepdims=True) if shared else 4))
    ids = np.repeat([f"{group}{n}" for group in "ab" for n in range(4)], 160)
    table = pd.DataFrame({"unique_id": ids, "ds": np.tile(WEEKS, 8), "y": y.ravel()})
    table = table.assign(promotion=1 * on.ravel(), category=table.unique_id.str[0])
    return table[table.ds < WEEKS[-4]], table[table.ds >= WEEKS[-4]]


def forecaster(rivals="category", steps=0, future="promotion", **options):
    training = tj.Training(steps=steps)
    return tj.Forecaster(horizon=4, future=future, rivals=rivals, training=training, **options)


SALES, LATER = market()
PLAN = LATER[["unique_id", "ds", "promotion"]]


@pytest.fixture(scope="module")
def model():
    return forecaster(steps=30).fit(SALES)


def test_rivals_lose_what_a_promotion_wins(model, tmp_path):
    model.save(tmp_path / "m")
    found = means(tj.Forecaster.load(tmp_path / "m").predict(future=PLAN))
    assert found[:, 1] == pytest.approx([2000, 667, 667, 667, 1000, 1000, 1000, 1000], rel=0.08)
    assert list(model.history()) == ["unique_id", "ds", "y", "category", "promotion"]
    gain = model.what_if(PLAN.assign(promotion=0), PLAN, by="category")
    assert list(gain) == ["unique_id", "category", "ds", "base", "alternative", "difference"]
    assert abs(gain.difference[1]) < 200
    assert not gain.difference[4:].any()


def test_explain_tells_an_items_own_promotion_from_its_rivals(model):
    parts = model.explain(future=PLAN).query("ds == @WEEKS[-3]").set_index("unique_id")
    assert parts.promotion["a0"] == pytest.approx(1000, rel=0.12)
    assert parts.rivals["a1"] == pytest.approx(-333, rel=0.2)
    assert abs(parts.rivals["a0"]) < 40
    assert abs(parts.promotion["a1"]) < 20


def test_a_rival_that_the_plan_lacks_is_taken_as_usual(model):
    alone = means(model.predict(future=PLAN[PLAN.unique_id == "a0"]))[0]
    assert alone == pytest.approx(means(model.predict(future=PLAN))[0], rel=0.15)


def test_an_update_scores_the_forecast_that_predict_made(model):
    levels = np.arange(1, 10) / 10
    deciles = model.predict(future=PLAN).to_frame(levels).filter(like="q0").to_numpy()
    updated = model.update(LATER.drop(columns="category"))
    wql = tj.metrics.wql(LATER.y.to_numpy(), deciles, levels)
    assert updated.track_record.wql[0] == pytest.approx(wql, rel=1e-4)


def test_a_forecast_from_an_earlier_start_sees_no_later_sales(model):
    start, plan = WEEKS[-20], PLAN[PLAN.unique_id != "a3"]
    other = SALES.assign(y=SALES.y.mask((SALES.ds >= start) & (SALES.unique_id > "a1"), 9000))
    one, two = (model.predict(table, future=plan, start=start) for table in (SALES, other))
    assert (means(one) == means(two)).all()


@pytest.mark.parametrize("seed", range(5))
def test_where_items_are_independent_nothing_changes(seed):
    sales, later = market(seed, shared=False)
    own, plain = (forecaster(rivals).fit(sales) for rivals in ("category", None))
    assert "no_rivals" in kinds(own.notes)
    assert (means(own.predict(future=later)) == means(plain.predict(future=later))).all()


@pytest.mark.parametrize(
    "spelt",
    [
        lambda on: on.map({0: None, 1: "leaflet"}),
        lambda on: on.map({0: "no", 1: "yes"}),
        lambda on: 2 - 0.6 * on,
    ],
)
def test_a_promotion_may_be_a_label_or_a_price(spelt):
    sales, plan = (each.assign(promotion=spelt(each.promotion)) for each in (SALES, PLAN))
    found = means(forecaster().fit(sales).predict(future=plan))
    assert found[1, 1] / found[1, 0] == pytest.approx(2 / 3, abs=0.08)


def test_a_series_with_no_label_has_no_rivals():
    model = forecaster().fit(SALES.assign(category=SALES.category.mask(SALES.category == "a")))
    gain = model.what_if(PLAN.assign(promotion=0), PLAN)
    assert set(gain.unique_id[gain.difference != 0]) == {"a0"}


def test_rivals_go_with_a_hierarchy_a_look_alike_and_further_training(tmp_path):
    model = forecaster(hierarchy=[["category"]]).fit(SALES).finetune(training=tj.Training(steps=0))
    like = pd.DataFrame({"unique_id": ["a4"], "like": ["a1"]})
    model.update(like=like).save(tmp_path / "m")
    plan = pd.concat([PLAN, PLAN[4:8].assign(unique_id="a4")])
    found = means(tj.Forecaster.load(tmp_path / "m").predict(future=plan))
    assert found[-1, 1] / found[-1, 0] == pytest.approx(2 / 3, abs=0.1)


def test_what_cannot_hold_rivals_is_refused(model):
    with pytest.raises(tj.InputError, match="Name those in future"):
        forecaster(future=None)
    with pytest.raises(tj.InputError, match="rivals column 'shelf' is missing"):
        forecaster("shelf").fit(SALES)
    with pytest.raises(tj.InputError, match="rivals"):
        model.as_function(future=PLAN)
