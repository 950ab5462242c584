"""Scores of tables from elsewhere, and what a backtest says of its windows and series."""

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tests.cases import sales

TABLE = sales(4)[["unique_id", "ds", "y"]]
LAST = TABLE[TABLE.ds >= "2024-03-01"]
SHEET = LAST.assign(y=LAST.y + 2)


def backtest(table=TABLE, **options):
    model = tj.Forecaster(horizon=5, training=tj.Training(steps=0))
    return model.backtest(table, **{"windows": 2, **options})


@pytest.fixture(scope="module")
def ours():
    return backtest()


def test_a_backtests_own_table_gets_its_scores_again(tmp_path):
    ours = backtest(stride=2, quantiles=[*np.arange(1, 10) / 10, 0.95, 0.99])
    ours.forecasts.sample(frac=1, random_state=0).to_csv(tmp_path / "old.csv", index=False)
    again = tj.evaluate(tmp_path / "old.csv", TABLE, name="ForkTCN")
    pd.testing.assert_frame_equal(again.metrics, ours.metrics, rtol=1e-5)
    pd.testing.assert_frame_equal(again.by_window, ours.by_window, rtol=1e-5)


@pytest.mark.parametrize(
    "table",
    [
        SHEET,
        SHEET.rename(columns={"unique_id": "SKU", "ds": "Date", "y": "Forecast"}),
        SHEET.assign(Planner=SHEET.y, y=LAST.y),
        SHEET.pivot(index="unique_id", columns="ds", values="y").reset_index(),
        SHEET.pivot(index="ds", columns="unique_id", values="y").reset_index(),
    ],
)
def test_a_point_forecast_is_scored_in_any_layout(table):
    scores = tj.evaluate(table, TABLE).metrics.iloc[0]
    share = 2 / LAST.y.mean()
    assert scores[["mae", "rmse", "wql", "bias"]].tolist() == pytest.approx([2, 2, share, share])
    assert np.isnan(scores.coverage80)


@pytest.mark.parametrize("names", [("p10", "p90"), ("0.1", "0.9"), ("A-lo-80", "A-hi-80")])
def test_quantiles_are_known_by_their_names(names):
    ends = dict(zip(names, (LAST.y - 1, LAST.y + 3), strict=True))
    table = LAST.assign(mean=LAST.y + 2, **ends).drop(columns="y")
    table = table.rename(columns={"mean": "A"}) if "-" in names[0] else table
    scores = tj.evaluate(table, TABLE).metrics.iloc[0]
    assert (scores.coverage80, scores.mae) == pytest.approx((1, 2))
    assert scores.ql90 == pytest.approx(2 * 0.1 * 3 / LAST.y.mean())


def test_what_cannot_be_scored_is_refused_or_noted(tmp_path):
    for table, words in (
        (SHEET.assign(unique_id=SHEET.unique_id + "x"), "same ids"),
        (SHEET.assign(ds=SHEET.ds + pd.Timedelta(days=99)), "No forecast has an actual"),
        (SHEET.assign(ds=SHEET.ds + pd.Timedelta(hours=5)), "between the actuals' steps"),
        (pd.concat([SHEET, SHEET]), "comes twice"),
        (SHEET.assign(a=1.5, b=2.5), "Cannot tell which column"),
        (pd.concat([SHEET.assign(model="a"), SHEET.assign(model="b")]), "several models"),
    ):
        with pytest.raises(tj.InputError, match=words):
            tj.evaluate(table, TABLE)
    assert "Took 'price'" in tj.evaluate(SHEET.assign(price=1.5), TABLE).notes[0]
    result = tj.evaluate(SHEET, LAST[LAST.unique_id != "s1"][:-1])
    assert "lack: 's1'" in result.notes[0]
    assert "score 1 forecasts" in result.notes[1]
    assert result.metrics.index.tolist() == ["Forecast"]
    result.report(tmp_path / "alone.html")
    assert "had an error (WQL)" in (tmp_path / "alone.html").read_text()


def test_a_spreadsheet_stands_beside_ours_on_the_cells_that_both_have(ours, tmp_path):
    sheet = tj.evaluate(SHEET[SHEET.unique_id != "s3"], TABLE, name="Planner")
    ours.report(tmp_path / "report.html", sheet)
    page = (tmp_path / "report.html").read_text()
    wql = 2 / LAST.y[LAST.unique_id != "s3"].mean()
    assert f"<td>Planner</td><td>{wql:.3g}</td>" in "".join(page.split())
    for words in ("Tested on 2024-03-01 to 2024-03-10", "Left out 10 values", "up to 5 steps"):
        assert words in page
    with pytest.raises(tj.InputError, match="actual values"):
        ours.report(tmp_path / "report.html", tj.evaluate(SHEET, TABLE.assign(y=TABLE.y + 1)))


def test_the_tables_by_window_and_series_are_those_of_the_forecasts(ours):
    for key, table in (
        ("cutoff", ours.by_window),
        ("unique_id", ours.by_series.sort_values("unique_id")),
    ):
        groups = [rows for _, rows in ours.forecasts.groupby(key)]
        wql = [tj.metrics.wql(g.y, g.filter(like="q0."), np.arange(1, 10) / 10) for g in groups]
        np.testing.assert_allclose(table.wql, wql, rtol=1e-5)
        np.testing.assert_allclose(table.bias, [g["mean"].sum() / g.y.sum() - 1 for g in groups])
    assert ours.by_series.loss_share.is_monotonic_decreasing
    assert ours.by_window["first"].dt.day.tolist() == [1, 6]


def test_a_refit_is_a_fit_on_all_before_its_window():
    model = tj.Forecaster("mlp", horizon=5, training=tj.Training(steps=10, batch_size=8))
    once, again = (model.backtest(TABLE, windows=3, refit=every).forecasts for every in (None, 2))
    pd.testing.assert_frame_equal(again[:40], once[:40])
    pd.testing.assert_frame_equal(
        again[40:].reset_index(drop=True), model.backtest(TABLE).forecasts
    )


def test_series_that_are_left_out_or_end_early_are_named():
    table = TABLE[(TABLE.unique_id != "s0") | (TABLE.ds < "2024-02-10")]
    table = table[(table.unique_id != "s1") | (table.ds > "2024-03-07")]
    own, same = backtest(table), backtest(table, same_cutoff=True)
    assert ("'s1'" in own.notes[0], "'s0'" in own.notes[1]) == (True, True)
    assert (own.forecasts.cutoff.nunique(), same.forecasts.cutoff.nunique()) == (4, 2)
    assert "'s0', 's1'" in same.notes[0]


def test_rounding_error_is_no_scale_for_mase():
    y = np.array([[0.4, 0.4], [4, 6]])
    assert tj.metrics.mase(y, y - 1, np.array([0.1 + 0.2 - 0.3, 2])) == 0.5


def test_totals_of_weeks_are_scored_against_weeks_alone(tmp_path):
    table = sales(days=80)[["unique_id", "ds", "y"]]
    forecast = (
        tj.Forecaster("seasonalnaive", horizon=21).fit(table[table.ds < "2024-02-29"]).predict()
    )
    weeks = forecast.to_frame(freq="W-SUN")
    for rows in (weeks, weeks.drop(columns=["steps", "partial"]), weeks[weeks.ds == "2024-03-10"]):
        with pytest.raises(tj.InputError, match="longer periods"):
            tj.evaluate(rows, table)
    result = tj.evaluate(weeks, table, freq="W-SUN", aggregate="sum", name="Plan_$_vs_$")
    assert result.metrics.wql.iloc[0] < 0.1
    result.report(tmp_path / "report.html")
    assert "Plan_$_vs_$" in (tmp_path / "report.html").read_text()


def test_a_forecast_with_a_mistyped_year_does_not_set_the_horizon():
    table = sales()[["unique_id", "ds", "y"]]
    rows = table[table.ds > "2024-03-05"].rename(columns={"y": "mean"})
    result = tj.evaluate(pd.concat([rows, rows[-1:].assign(ds=pd.Timestamp("2042-03-10"))]), table)
    assert result.windows[0].horizon == 5 and "Did not score 1 " in " ".join(result.notes)
