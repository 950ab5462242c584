"""Hierarchies. Most models are zero-shot, which compiles nothing."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import tcnjax as tj
from tcnjax.config import CovariateRoles
from tcnjax.hierarchy.levels import Level
from tcnjax.hierarchy.summing import Aligned
from tcnjax.tables.request import Request
from tcnjax.tables.whole import read_history
from tests.cases import HORIZON, forecaster, plan, sales, tiny

UNTRAINED = tj.Training(steps=0)
LEVELS = [["state"], ["state", "store"], ["kind"]]
NORMAL_80 = 2 * norm.ppf(0.9)


def long(values, **labels):
    """A table from an array [series, days], with a label for each series in each column."""
    series, days = np.shape(values)
    columns = {"unique_id": [f"s{n:02}" for n in range(series)], **labels}
    frame = pd.DataFrame(columns).loc[np.repeat(np.arange(series), days)].reset_index(drop=True)
    dates = np.tile(pd.date_range("2024-01-01", periods=days), series)
    return frame.assign(ds=dates, y=np.ravel(values))


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def zero_shot(hierarchy, **options):
    return tj.Forecaster(horizon=HORIZON, hierarchy=hierarchy, training=UNTRAINED, **options)


def deviation(forecast):
    """Of each series, from its 80% interval, as the mean over the horizon."""
    frame = forecast.to_frame([0.1, 0.9])
    return (frame["q0.9"] - frame["q0.1"]).to_numpy().reshape(-1, HORIZON).mean(1) / NORMAL_80


def chain():
    """Counts with a shared shock. The stores' names recur in both states."""
    rng = np.random.default_rng(0)
    rates = np.arange(1, 13)[:, None] / 2 * np.exp(0.4 * rng.standard_normal(90))
    labels = {"state": np.repeat(["CA", "TX"], 6), "store": [1, 1, 1, 2, 2, 2] * 2}
    return long(rng.poisson(rates), **labels, kind=list("abc") * 4)


@pytest.fixture(scope="module")
def model():
    return zero_shot(LEVELS).fit(chain())


def test_independent_series_add_their_variances():
    forecast = zero_shot([]).fit(long(100 + 5 * noise(16, 300))).predict()
    assert deviation(forecast.by([])) == pytest.approx(5 * 4, rel=0.15)
    pairs = np.corrcoef(forecast.paths(2000)[..., 0])[np.triu_indices(16, 1)]
    assert np.abs(pairs).max() < 0.2


def test_perfectly_shared_shocks_add_their_deviations_and_only_where_they_are_shared():
    shared = np.arange(1, 9)[:, None] * (100 + 5 * noise(300))
    table = long([*shared, *100 + 5 * noise(9, 300, seed=1)], group=["same"] * 8 + ["own"] * 9)
    forecast = zero_shot([["group"]]).fit(table).predict()
    assert deviation(forecast.by(["group"])) == pytest.approx([5 * 3, 5 * 36], rel=0.2)
    assert np.corrcoef(forecast.paths(20_000)[:8, :, 0]).min() > 0.9


def test_a_parent_whose_childrens_noise_cancels_is_sure():
    moved, own = 10 * noise(300), 0.5 * noise(2, 300, seed=1)
    forecast = zero_shot([]).fit(long(100 + own + [moved, -moved])).predict()
    assert deviation(forecast) == pytest.approx(10, rel=0.25)
    assert deviation(forecast.by([])) < 1.5  # it is 0.7, and would be 14 for independent series
    assert forecast.by([]).to_frame()["mean"].to_numpy() == pytest.approx(200, abs=1)


def test_a_season_that_only_the_total_shows_reaches_the_series():
    season = np.array([1, -1, 1, -1, 0.5, -0.5, 0])[np.arange(75) % 7]
    table, errors = long(50 + season[:70] + 4 * noise(150, 70)), []
    for hierarchy in (None, []):
        means = zero_shot(hierarchy).fit(table).predict().to_frame()["mean"].to_numpy()
        errors.append(np.abs(means.reshape(-1, HORIZON).mean(0) - 50 - season[70:]).mean())
    assert errors[1] < 0.7 * errors[0]


def test_a_shared_shock_that_lasts_widens_the_total_over_time():
    table = long(100 + 0.7 * noise(300).cumsum() + 3 * noise(60, 300, seed=1))
    alone, forecast = (zero_shot(levels).fit(table).predict() for levels in (None, []))
    before, series, total = (
        np.corrcoef(f.paths(8000)[0].T)[3, 4] for f in (alone, forecast, forecast.by([]))
    )
    assert series == pytest.approx(before, abs=0.04)
    assert total > before + 0.2


@pytest.mark.parametrize("columns", [[], ["state"], ["store", "state"], ["state", "kind"]])
def test_paths_means_and_quantiles_of_a_level_are_those_of_its_series_summed(model, columns):
    forecast, labels = model.predict(), chain().groupby("unique_id").first().assign(all=0)
    level, owners = forecast.by(columns), labels.groupby(columns or "all").ngroup().to_numpy()
    paths, frame = forecast.paths(2000), level.to_frame([0.1, 0.9])
    summed = np.stack([paths[owners == n].sum(0) for n in range(owners.max() + 1)])
    assert (paths >= 0).all() and (paths % 1 == 0).all()
    np.testing.assert_array_equal(level.paths(2000), summed)
    assert list(frame) == ["unique_id", *columns, "ds", "mean", "q0.1", "q0.9"]
    assert frame["mean"].sum() == pytest.approx(forecast.to_frame()["mean"].sum())
    drawn = np.quantile(summed, 0.9, axis=1).ravel()
    np.testing.assert_allclose(frame["q0.9"], drawn, rtol=0.05, atol=1)
    bar, chances = np.median(summed.sum(-1)), (summed.sum(-1) > np.median(summed.sum(-1))).mean(1)
    np.testing.assert_array_equal(level.exceedance(bar, paths=2000)["probability"], chances)


def test_a_plot_of_sums_takes_the_actuals_of_the_series(model):
    table = chain()
    forecast = model.predict(table[table["ds"] < "2024-03-01"])
    actual = forecast.by(["state"]).plot(["TX"], actuals=table).axes[0].lines[-1].get_ydata()
    expected = table[table["state"] == "TX"].groupby("ds")["y"].sum()["2024-03-01":][:HORIZON]
    np.testing.assert_array_equal(actual, expected)


def test_the_order_of_the_rows_does_not_matter_and_a_saved_model_forecasts_alike(model, tmp_path):
    model.save(tmp_path / "model")
    again = tj.Forecaster.load(tmp_path / "model").predict(chain().sample(frac=1, random_state=0))
    np.testing.assert_array_equal(again.by("kind").paths(), model.predict().by("kind").paths())
    assert not np.array_equal(model.predict(seed=1).paths(), again.paths())


def test_a_node_is_its_level_and_its_whole_path():
    labels = {"a": ["x/y", "x", "x", "x", None, ""], "b": ["z", "y/z", "x", None, "x", "x"]}
    forecast = (
        zero_shot([["a"], ["a", "b"], ["b"]]).fit(long(50 + noise(6, 60), **labels)).predict()
    )
    assert forecast.by(["a"]).ids == ["(empty)", "x", "x/y"]
    assert forecast.by(["a", "b"]).ids == ["/x", "x/", "x/x", "x/y\\/z", "x\\/y/z"]
    means = forecast.by(["a"]).total(0, 1)["mean"]
    assert means.tolist() == pytest.approx([100, 150, 50], abs=3)
    np.testing.assert_array_equal(forecast.by(["a"]).paths()[2], forecast.paths()[0])
    only, child = forecast.by(["a"]).to_frame()[-HORIZON:], forecast.to_frame()[:HORIZON]
    np.testing.assert_array_equal(only.filter(like="q0"), child.filter(like="q0"))


def test_a_file_without_ids_takes_them_from_the_levels_and_may_have_a_short_branch(tmp_path):
    labels = {"state": ["CA", "CA", "NA", "NA"], "shop": ["01", "1", "01", None]}
    long(50 + noise(4, 60), **labels).drop(columns="unique_id").to_csv(
        tmp_path / "t.csv", index=False
    )
    forecast = zero_shot([["state"], ["state", "shop"]]).fit(tmp_path / "t.csv").predict()
    assert forecast.ids == forecast.by(["state", "shop"]).ids == ["CA/01", "CA/1", "NA/", "NA/01"]


@pytest.mark.parametrize("values", [np.zeros((3, 40)), np.full((1, 40), 2.5), np.ones((2, 2))])
def test_tables_with_nothing_to_learn_still_add_up(values):
    forecast = zero_shot([]).fit(long(values)).predict()
    np.testing.assert_allclose(forecast.by([]).paths()[0], forecast.paths().sum(0), rtol=1e-6)
    median = forecast.by([]).to_frame()["q0.5"].to_numpy()
    assert median == pytest.approx(values[:, -1].sum(), rel=0.5)


@pytest.mark.parametrize("scale", [1e-12, 1e22])
def test_the_scale_does_not_matter(scale):
    values = 20 + noise(5, 60) + noise(60)
    one, other = (zero_shot([]).fit(long(values * x)).predict().by([]) for x in (1, scale))
    assert deviation(other) / scale == pytest.approx(deviation(one), rel=0.02)


def test_series_that_begin_late_end_early_or_have_holes_keep_the_total_level():
    values = np.array([[10], [20], [30], [40], [50], [0]]) * (1 + 0.02 * noise(6, 90))
    values[0, :70] = values[1, -3:] = values[2, 40:75] = values[3, 30:] = np.nan
    table = long(values).dropna()
    forecast = zero_shot([]).fit(table).predict()
    frame, total = forecast.to_frame(), forecast.by([])
    assert frame.groupby("unique_id")["ds"].min().nunique() == 1
    assert not forecast.paths()[[3, 5]].any()
    assert total.to_frame()["mean"].to_numpy() == pytest.approx(110, rel=0.03)
    assert total._history.y[:90] == pytest.approx(110, rel=0.08)  # no step where one begins
    said = " ".join(forecast.notes)
    assert "have ended: 's03'" in said and "holes: 's00', 's01', 's02'." in said
    assert "only been 0: 's05'" in said
    backtest = zero_shot([]).backtest(table, windows=2).by([])
    assert backtest.forecasts["y"].tolist() == pytest.approx(np.nansum(values[:, 80:], 0))
    assert (backtest.metrics["wql"] < 0.05).all()
    assert backtest.windows[1].paths().mean(1) == pytest.approx(backtest.actuals[1], rel=0.05)


def test_a_new_series_adds_to_the_total_and_a_plan_keeps_a_silent_one():
    values = 30 + noise(5, 90)
    values[0, 40:] = np.nan
    table = long(values, group=list("aabbb")).dropna()
    dates = pd.date_range("2024-03-31", periods=HORIZON)
    rows = [(f"s{n:02}", day, "aabbbb"[n]) for n in range(6) for day in dates]
    future = pd.DataFrame(rows, columns=["unique_id", "ds", "group"])
    forecast = zero_shot([["group"]]).fit(table).predict(future=future)
    assert forecast.by("group").total(0, 1)["mean"].tolist() == pytest.approx([60, 120], rel=0.05)


def test_a_sum_has_the_mean_of_a_number_and_the_shares_of_a_category():
    table = long([[1] * 4, [3] * 4]).assign(
        price=[2] * 4 + [6] * 4, feast=list("nynn") * 2, shelf=list("aaab" + "aaba")
    )
    history = read_history(
        table, Request(covariates=CovariateRoles(["price", "feast", "shelf"], hierarchy=[]))
    )
    aligned, level = Aligned(history), Level.of(history, [])
    drivers = aligned.drivers({"feast": [], "shelf": []})
    columns = aligned.summed(level.matrix, level.labels, np.zeros(2, bool), drivers).columns
    assert list(columns) == ["mean price", "same feast", "share shelf=b"]
    assert list(columns["same feast"]) == list("nynn")
    np.testing.assert_allclose(columns["mean price"], 5, 1e-5)
    np.testing.assert_allclose(columns["share shelf=b"], [0, 0, 0.75, 0.25], 1e-5)


@pytest.mark.parametrize(("name", "label"), [("Total", "All"), ("x", None), ("x", "CA")])
def test_a_total_in_the_table_is_refused(name, label):
    table = chain()
    parts = table[table["state"] == label] if label == "CA" else table
    total = parts.groupby("ds", as_index=False)["y"].sum().assign(unique_id=name, state=label)
    with pytest.raises(tj.InputError, match=f"'{name}' is the total of 's00'.*twice"):
        zero_shot([["state"]]).fit(pd.concat([table, total])[["unique_id", "ds", "y", "state"]])


def test_a_level_of_totals_is_refused_but_a_series_that_happens_to_be_half_is_not():
    table = chain()
    totals = table.groupby(["kind", "ds"], as_index=False)["y"].sum().assign(state="All")
    with pytest.raises(tj.InputError, match="'a', 'b', 'c' is the total"):
        zero_shot([["state"]]).fit(pd.concat([table, totals.assign(unique_id=totals["kind"])]))
    halves = long(np.outer([1, 2, 3], 50 + noise(60)), brand=["Total", "Shell", "BP"])
    assert "'Total' is counted as a part" in zero_shot([["brand"]]).fit(halves).notes[-1]


def test_bad_input_is_named(model, tmp_path):
    table, weeks = chain(), pd.date_range("2024-01-01", periods=30, freq="7D")
    shifted = long(noise(2, 30)).assign(ds=[*weeks, *weeks + pd.Timedelta("1D")])
    cases = {
        "a list of levels": lambda: zero_shot({"state": 1}),
        "two roles": lambda: zero_shot([["state"]], future=["state"]),
        "region": lambda: zero_shot([["region"]]).fit(table),
        "'kind' changes within": lambda: zero_shot(LEVELS).fit(table.assign(kind=table["y"])),
        "same times": lambda: zero_shot([]).fit(shifted),
        "'shop' is not in the hierarchy": lambda: model.predict().by(["shop"]),
        "fitted with hierarchy": lambda: zero_shot(None).fit(table).predict().by([]),
        "cannot hold a hierarchy": lambda: model.export(tmp_path / "exported"),
    }
    for message, call in cases.items():
        with pytest.raises(tj.InputError, match=message):
            call()


def test_several_hosts_are_refused_before_training(model, monkeypatch):
    monkeypatch.setattr("jax.process_count", lambda: 2)
    for call in (lambda: zero_shot([]).fit(chain()), model.predict):
        with pytest.raises(tj.InputError, match="all series in one process"):
            call()


def test_a_backtest_and_its_report_score_each_level(tmp_path):
    backtest = zero_shot(LEVELS).backtest(chain(), windows=4)
    levels, rows = backtest.levels, backtest.by(["state"]).forecasts
    assert levels["series"].to_dict() == {
        "total": 1, "state": 2, "state/store": 4, "kind": 3, "series": 12,
    }  # fmt: skip
    expected = chain().groupby(["state", "ds"])["y"].sum()
    assert (
        rows["y"].tolist()
        == expected.loc[list(zip(rows["state"], rows["ds"], strict=True))].tolist()
    )
    deciles = np.arange(1, 10) / 10
    wql = tj.metrics.wql(rows["y"].to_numpy(), rows.filter(like="q0").to_numpy(), deciles)
    assert levels.loc["state", "wql"] == pytest.approx(wql)
    assert levels["coverage80"].between(0.65, 0.95).all()
    backtest.report(tmp_path / "report.html")
    assert "<td>state/store</td>" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("name", ["pretrained", "deepar"])
@pytest.mark.slow
def test_a_trained_model_keeps_the_hierarchy_in_what_if_finetune_and_save(name, table, tmp_path):
    model = forecaster(tiny(name), {"hierarchy": [["brand"]]}).fit(table)
    model.save(tmp_path / "model")
    plans = plan(table), plan(table, 1)
    for one in (
        tj.Forecaster.load(tmp_path / "model"),
        model.finetune(table, training=model._config.training),
    ):
        sums, each = one.what_if(*plans, by=["brand"]), one.what_if(*plans)
        assert sums["brand"].unique().tolist() == ["a", "b"]
        assert sums["difference"].sum() == pytest.approx(each["difference"].sum())
        forecast = one.predict(future=plans[0])
        np.testing.assert_allclose(forecast.by([]).paths()[0], forecast.paths().sum(0), 1e-5)
    pd.testing.assert_frame_equal(
        tj.Forecaster.load(tmp_path / "model").what_if(*plans), model.what_if(*plans)
    )


def test_the_sums_mend_a_poor_model():
    scores = [
        forecaster(tiny("mlp"), options, steps=2).backtest(sales(days=70)).metrics["wql"].iloc[0]
        for options in ({}, {"hierarchy": [["brand"]]})
    ]
    assert scores[1] < 0.7 * scores[0]
