"""What a planner is told to look at, and the commands of that week."""

import shlex

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tcnjax.cli import main
from tests.cases import plan
from tests.planning.shops import DAYS, means, sheet, shop, zero_shot

TABLE = shop([5000, 3000, 1000] + [20] * 27)
IS_NEW = TABLE.ds >= DAYS[-7]


@pytest.fixture(scope="module")
def model():
    return zero_shot().fit(TABLE[~IS_NEW])


def week(**factors):
    rows = TABLE[IS_NEW]
    return rows.assign(y=(rows.y * rows.unique_id.map(factors).fillna(1)).round())


def test_a_usual_week_has_hardly_any(model):
    assert len(model.update(week()).exceptions()) <= 1


def test_misses_come_in_the_order_of_what_is_at_stake(model):
    rows = week(i1=0.7, i2=1.5, i9=3)
    updated = model.update(rows)
    found = updated.exceptions().set_index("unique_id")
    assert found.index[:3].tolist() == ["i1", "i2", "i9"]
    assert found.at_stake.is_monotonic_decreasing
    assert "below" in found.reason["i1"]
    assert "above" in found.reason["i9"]
    assert "rose from" in found.reason["i9"]
    own, (before, after) = found.loc["i9"], (means(m.predict())[-1] for m in (model, updated))
    assert own.actual == rows.y[rows.unique_id == "i9"].sum()
    figures = [before[:7].sum(), before[7:].sum(), after[:7].sum()]
    assert own[["expected", "last_forecast", "forecast"]].tolist() == pytest.approx(figures)
    assert own.at_stake == pytest.approx(own.actual - figures[0] + figures[2] - figures[1])
    prices = pd.Series(1.0, TABLE.unique_id.unique()).mask(lambda x: x.index == "i9", 1000)
    assert updated.exceptions(prices=prices, count=1).unique_id.tolist() == ["i9"]


def test_a_miss_that_an_override_foresaw_is_none(model):
    updated, foreseen = model.update(week(i0=1.5)), sheet(unique_id="i0", end=DAYS[-1], factor=1.5)
    reasons = (
        updated.exceptions(overrides=x).query("unique_id == 'i0'").reason for x in (None, foreseen)
    )
    assert [each.str.contains("above").any() for each in reasons] == [True, False]


def test_the_report_says_why_to_look_at_a_series(tmp_path):
    table = TABLE.assign(y=TABLE.y.mask(IS_NEW & (TABLE.unique_id == "i1"), TABLE.y // 2))
    zero_shot(7).backtest(table).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "too high" in page
    assert "high volume, usual error" in page


def test_warnings_are_listed_while_they_are_recent(model):
    rows = week().query("unique_id != 'i2'")
    rows = rows.assign(y=rows.y.mask((rows.unique_id == "i5") & (rows.ds == DAYS[-4]), 1e6))
    reasons = (updated := model.update(rows)).exceptions().set_index("unique_id").reason
    assert reasons["i2"] == "Its latest values are missing."
    assert reasons["i5"] == "A value was set aside: it was far beyond all others."
    assert "i5" not in set(updated.exceptions(steps=2).unique_id)


def test_the_page_holds_each_with_a_chart_and_its_text_stays_text(tmp_path):
    table = TABLE.assign(unique_id=TABLE.unique_id.replace("i0", "<b>$x$</b>"))
    rows = table[IS_NEW].assign(y=week(i0=0.5).y)
    model = zero_shot().fit(table[~IS_NEW]).update(rows)
    found = model.exceptions(report=tmp_path / "week.html")
    page = (tmp_path / "week.html").read_text("utf-8")
    assert page.count("<img") == len(found) > 0
    assert "<b>" not in page
    assert "&lt;b&gt;$x$" in page
    assert "2024-05-13 to 2024-05-19" in page


def test_a_changed_price_is_marked_on_its_chart():
    price = np.where(np.isin(np.arange(154), [130, 145]), 1.5, 2.0 + np.arange(154) % 3 / 100)
    price[150:] = 2.4
    table = shop([50], pd.date_range("2024-01-01", periods=154)).assign(price=price)
    forecast = zero_shot(future="price").fit(table[:140]).predict(future=table[140:])
    lines = {line.get_label(): line.get_xdata() for line in forecast.plot().axes[0].lines}
    assert [*lines["price down"]] == [*table.ds[[130, 145]]]
    assert [*lines["price up"]] == [*table.ds[150:]]


def test_the_members_weights_have_their_names(model):
    assert list(model.member_weights()) == ["unique_id", "prior"]
    both = zero_shot(model="forktcn+seasonalnaive").fit(TABLE)
    assert list(both.member_weights()) == ["unique_id", "ForkTCN", "SeasonalNaive"]


def test_the_week_as_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = shop([100, 50, 30, 20]).assign(promotion=lambda t: 1 * (t.index % 9 == 0))
    table["y"] *= 1 + table.promotion
    is_new = table.ds >= DAYS[-7]
    table.loc[is_new & (table.unique_id == "i0"), "y"] *= 2
    table.loc[400, "y"] = 1e6
    ahead = plan(pd.concat([table, table[-1:].assign(unique_id="new")]), horizon=14)
    files = {
        "sales": table[~is_new],
        "week": table[is_new],
        "plan": ahead,
        "more": ahead.assign(promotion=1),
        "overrides": sheet(unique_id="i0", factor=2, reason="fair"),
        "like": sheet(unique_id="new", like="i1"),
        "prices": pd.DataFrame({"unique_id": ahead.unique_id.unique(), "price": 3}),
        "items": sheet(unique_id="i0", on_hand=0, lead_time=1, service_level=0.9),
    }
    for name, frame in files.items():
        frame.to_csv(f"{name}.csv", index=False)

    def run(line):
        capsys.readouterr()
        assert main(shlex.split(line)) == 0
        return pd.read_csv("out.csv") if "out.csv" in line else capsys.readouterr().out

    run("fit sales.csv --horizon 14 --future promotion --rivals region --steps 0 -o m")
    assert run("update m week.csv --overrides overrides.csv --like like.csv").split()[-1] == "True"
    assert run("exceptions m --plan plan.csv --report week.html -o out.csv").unique_id[0] == "i0"
    assert run("anomalies m -o out.csv").y.tolist() == [1e6]
    gain = run("what-if m plan.csv more.csv --by total -o out.csv")
    assert len(gain) == 14
    assert (gain.difference > 0.5 * gain.base).all()
    given = "m --plan plan.csv -o out.csv"
    plain = run(f"predict {given}")["mean"]
    money = run(f"predict {given} --overrides overrides.csv --prices prices.csv")["mean"]
    np.testing.assert_allclose(money, 3 * plain * np.repeat([2, 1, 1, 1, 1], 14), rtol=1e-5)
    parts = run(f"explain {given} --overrides overrides.csv")
    np.testing.assert_allclose(parts.overrides[:14], plain[:14], rtol=1e-5)
    usual, double = (run(f"order {given} items.csv {x}") for x in ("", "--overrides overrides.csv"))
    assert double.order[0] == 2 * usual.order[0]
    month = run(f"predict {given} --per MS --actuals")
    assert month.sold[0] == table.query("unique_id == 'i0' and ds >= '2024-05-01'").y.sum()
    assert tj.Forecaster.load("m").predict(future=ahead).ids[-1] == "new"
