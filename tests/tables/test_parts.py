"""A table in parts gives what it gives whole."""

import gzip
import pickle
import re

import fsspec
import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tcnjax.cli import main
from tcnjax.config import Reading
from tcnjax.forecast.frames import step_keys
from tcnjax.io.files import read_cells, runs
from tcnjax.pipeline.forecast import Forecasting
from tests.cases import fit, forecaster, plan, sales, seeds, tiny
from tests.tables.conftest import assert_same_table

pytestmark = pytest.mark.usefixtures("small_memory")
SMALL = {"memory": "1MB"}
NAIVE = ["--horizon=5", "-m", "seasonalnaive"]


def saved(table, form, folder):
    if form == "frame":
        return table
    if form == "parquet":
        table.to_parquet(path := folder / "t.parquet", row_group_size=300)
    elif form == "hive":
        table.assign(month=table.ds.dt.month).to_parquet(
            path := folder / "t", partition_cols=["brand", "month"]
        )
    elif form == "csv":
        table.to_csv(path := folder / "t.csv", index=False)
    elif form == "european":
        text = table.to_csv(index=False, sep=";", decimal=",", date_format="%d/%m/%Y")
        (path := folder / "t.csv.gz").write_bytes(
            gzip.compress(f"Sales\n\n{text}".encode("utf-8-sig"))
        )
    elif form == "csv folder":
        for (brand, month), rows in table.groupby(["brand", table.ds.dt.month]):
            (own := folder / "t" / f"brand={brand}").mkdir(parents=True, exist_ok=True)
            rows.drop(columns="brand").to_csv(own / f"{month}.csv", index=False)
        path = folder / "t"
    else:
        fsspec.filesystem("memory").pipe_file(
            path := "memory://large/t.parquet", table.to_parquet()
        )
    return path


@pytest.fixture(scope="module")
def whole(fitted, many):
    return fitted.predict(many, future=plan(many))


@pytest.mark.parametrize(
    "form", ["frame", "parquet", "hive", "csv", "european", "csv folder", "store"]
)
@pytest.mark.slow
def test_the_default_forecasts_the_same_in_parts(fitted, many, whole, form, tmp_path):
    source = saved(many, form, tmp_path)
    parts = list(fitted.predict_parts(source, future=plan(many), **SMALL))
    assert len(parts) > 3
    assert_same_table(pd.concat(part.to_frame() for part in parts), whole.to_frame())
    if form != "frame":
        assert_same_table(fitted.predict(source, future=plan(many)).to_frame(), whole.to_frame())


def test_a_joined_forecast_has_the_same_paths_totals_and_orders(fitted, many, whole, monkeypatch):
    monkeypatch.setattr("tcnjax.io.budget._LEAST_ROOM", 200_000)
    joined = fitted.predict(many, future=plan(many), **SMALL)
    assert joined._history.lengths.max() == 30
    np.testing.assert_allclose(joined.paths(20), whole.paths(20), rtol=1e-4)
    assert_same_table(joined.total(1, 3), whole.total(1, 3))
    assert_same_table(*(each.to_frame(freq="MS", actuals=True) for each in (joined, whole)))
    with pytest.raises(tj.InputError, match="only 30 steps"):
        joined.to_frame(freq="YS", actuals=True)
    items = pd.DataFrame(
        {"unique_id": whole.ids, "on_hand": 5, "lead_time": 2, "service_level": 0.9}
    )
    due = (
        plan(many)
        .groupby("unique_id")
        .head(1)
        .rename(columns={"promotion": "quantity"})[::4]
        .assign(quantity=30)
    )
    expected = whole.orders(items, due=due)
    assert_same_table(joined.orders(items, due=due), expected)
    parts = fitted.predict_parts(many, future=plan(many), **SMALL)
    assert_same_table(pd.concat(part.orders(items, due=due) for part in parts), expected)
    assert len(joined.plot().axes) == 6 and "spikes" in [n.kind for n in joined.notes]


@pytest.mark.parametrize("case", ["lacks a part", "new series", "shared", "start", "in the table"])
def test_a_plan_means_the_same_in_parts(fitted, many, case):
    ahead, start = plan(many[many.unique_id != "s9"]), None
    ahead = pd.concat([ahead, plan(many[many.unique_id == "s9"], horizon=7)])  # it joins the others
    if case == "lacks a part":
        ahead = ahead[ahead.unique_id >= "s22"]
    elif case == "new series":
        ahead = pd.concat([ahead, ahead[ahead.unique_id == "s1"].assign(unique_id="a")]).assign(
            brand="a"
        )
    elif case == "shared":
        ahead = ahead[ahead.unique_id == "s9"].drop(columns="unique_id")
    elif case == "start":
        ahead, start, many = (
            None,
            "2024-02-01",
            sales(30).query("unique_id >= 's22' or ds > '2024-02-01'"),
        )
    else:
        ahead, many = None, pd.concat([many, ahead[ahead.unique_id >= "s22"]])
    parts = list(fitted.predict_parts(many, future=ahead, start=start, **SMALL))
    assert all(part._history.is_part for part in parts)
    expected = fitted.predict(many, future=ahead, start=start).to_frame()
    assert_same_table(pd.concat(part.to_frame() for part in parts), expected)


def slow_items():
    """Most stopped selling long before the table ends, and one column varies in one series."""
    rng, rows = np.random.default_rng(0), []
    for item in range(60):
        days = rng.choice(200 if item == 59 else 120, 6, replace=False)
        days[0] = 199 if item == 59 else days[0]
        price = 2.0 + (item == 0) * np.arange(6)
        rows.append(
            pd.DataFrame(
                {
                    "store": item % 2,
                    "item": item // 2,
                    "ds": pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D"),
                    "y": rng.integers(1, 5, 6),
                    "price": price,
                }
            )
        )
    return pd.concat(rows, ignore_index=True)


@pytest.mark.parametrize(
    "reading", [{"absent": "zero", "freq": "D"}, {"aggregate": "sum", "freq": "W-SUN"}], ids=str
)
def test_absent_rows_are_zero_up_to_the_end_of_the_whole_table(reading, monkeypatch):
    monkeypatch.setattr("tcnjax.io.budget._LEAST_ROOM", 100_000)
    table, options = slow_items(), {"id_col": ["store", "item"], "past": "price", **reading}
    model = tj.Forecaster(horizon=3, training=tj.Training(steps=0), **options).fit(table)
    parts, expected = list(model.predict_parts(table, **SMALL)), model.predict()
    assert len(parts) > 2
    assert_same_table(pd.concat(map(step_keys, parts)), step_keys(expected))
    knots = np.concatenate([part._marginals.knots for part in parts])  # counts before rounding
    np.testing.assert_allclose(knots, expected._marginals.knots, rtol=1e-4, atol=1e-4)
    prices = np.concatenate([part._history.columns["price"] for part in parts])
    np.testing.assert_array_equal(prices, expected._history.columns["price"])


def test_ids_that_the_first_rows_do_not_show_are_found(tmp_path):
    table = sales(60).drop(columns=["promotion", "brand"])
    number = table.pop("unique_id").str[1:].astype(int)
    table.assign(store=number // 30, item=number % 30).to_csv(
        path := tmp_path / "t.csv", index=False
    )
    large = tj.Forecaster("seasonalnaive", horizon=2, **SMALL).fit(path)
    expected = tj.Forecaster("seasonalnaive", horizon=2).fit(path).predict().to_frame()
    assert_same_table(pd.concat(part.to_frame() for part in large.predict_parts()), expected)


def test_a_wide_table_is_cut_by_its_rows_and_refused_by_its_columns(tmp_path):
    wide = sales(40).pivot(index="unique_id", columns="ds", values="y")
    wide.to_csv(path := tmp_path / "t.csv")
    model = tj.Forecaster("seasonalnaive", horizon=2).fit(path)
    parts = [part.to_frame() for part in model.predict_parts(path, **SMALL)]
    assert len(parts) > 2
    assert_same_table(pd.concat(parts), model.predict().to_frame())
    wide.T.to_csv(path)
    with pytest.raises(tj.InputError, match="a row for each series and time"):
        tj.Forecaster("seasonalnaive", horizon=2, **SMALL).fit(path)


def test_the_sample_has_every_label_and_extreme_and_no_id_is_learned(tmp_path):
    table = sales(200).assign(y=lambda t: t.y.round() % 9)
    table.loc[table.unique_id == "s77", "brand"] = "rare"
    table.loc[5000, "y"], table.loc[9000, "promotion"] = 0.5, 4
    model = fit(tiny("deepar"), table, SMALL)
    known = model._fitted.configured.preprocessor
    assert re.match(r"Fitted on a sample of \d\d of the 200 series", model._fitted.notes[0])
    assert known.vocabularies["brand"] == ["a", "b", "rare"] and not known.counts
    assert table.unique_id[9000] in known.ids
    inside = table[table.unique_id == known.ids[0]]
    assert not known.encode(model._whole(inside).history, 0, 0).static_codes[:, 0].any()
    model.save(tmp_path / "model")
    for other in (tj.Forecaster.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert other.predict(inside, future=plan(inside)).ids == [known.ids[0]]
        for call in (other.predict, other.refit, lambda: other.update(inside)):  # noqa: B023
            with pytest.raises(tj.InputError, match="does not hold its table"):
                call()


def test_the_default_is_fitted_on_a_sample_and_forecasts_all(many):
    model = fit(tiny("pretrained"), many, SMALL)
    found = pd.concat(part.to_frame() for part in model.predict_parts(future=plan(many)))
    assert_same_table(found, model.predict(many, future=plan(many), memory="9GB").to_frame())
    level = many.groupby("unique_id")["y"].median()
    np.testing.assert_allclose(found.groupby("unique_id")["q0.5"].mean(), level, rtol=0.3)


def test_a_model_saved_without_its_table_forecasts_the_same(fitted, table, tmp_path):
    fitted.save(tmp_path / "model", table=False)
    assert not len(pd.read_parquet(*tmp_path.glob("model/*/history/steps-0.parquet")))
    found = tj.Forecaster.load(tmp_path / "model").predict(table, future=plan(table))
    pd.testing.assert_frame_equal(found.to_frame(), fitted.predict(future=plan(table)).to_frame())


def test_what_needs_the_whole_table_is_refused_before_it_is_read(many, tmp_path, monkeypatch):
    path = saved(many, "parquet", tmp_path)
    monkeypatch.setattr("tcnjax.io.files._parquet", None)
    with pytest.raises(
        tj.InputError, match=r"A hierarchy needs all .* about 1.00 GB .* is 0.001 GB"
    ):
        tj.Forecaster(horizon=5, hierarchy=[["brand"]], **SMALL).fit(path)
    with pytest.raises(tj.InputError, match="cannot be done in parts"):
        tj.Forecaster(horizon=5, **SMALL).backtest(path)
    with pytest.raises(tj.InputError, match="a size such as 2GB"):
        tj.Forecaster(horizon=5, memory=2)


@pytest.mark.parametrize("form", ["csv", "csv folder"])
def test_a_fault_in_any_part_is_named_before_training(many, form, tmp_path, monkeypatch):
    table = many.astype({"y": object})
    table.loc[2000 - 100, "y"] = "twelve"
    path = saved(table, form, tmp_path)
    monkeypatch.setattr("tcnjax.pipeline.fit.fit_model", None)
    with pytest.raises(tj.InputError) as expected:
        tj.read_table(path)
    with pytest.raises(tj.InputError, match=r"line \d+") as found:
        forecaster(None, SMALL).fit(path)
    assert str(found.value) == str(expected.value)


def test_chunks_of_text_are_the_rows_of_the_whole_file(tmp_path):
    lines = [f'{n},"two\nlines, {n}",{"é" * (n > 150)}' for n in range(200)]
    (path := tmp_path / "t.csv").write_bytes(
        "\n".join(["a,b,c", *lines, "", "Source: us"]).encode("cp1252")
    )
    reading = Reading(encoding="cp1252")
    found, whole = list(runs(path, reading, 100)), read_cells(path, reading)
    assert len(found) > 4
    assert_same_table(
        pd.concat(raw.frame for raw in found).fillna({"a": "0"}).astype(object),
        whole.frame.astype(object),
    )


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.tsv.gz"])
def test_the_command_writes_the_same_table_and_leaves_nothing_else(many, name, tmp_path):
    path, found = str(saved(many, "parquet", tmp_path)), []
    assert main(["fit", path, *NAIVE, "--no-table", "-o", str(model := tmp_path / "model")]) == 0
    for more in ([], ["--memory=1MB", "--plot", str(tmp_path / "fans.png")]):
        assert main(["predict", str(model), path, "-o", str(tmp_path / name), *more]) == 0
        found.append(tj.read_table(tmp_path / name, target_col="mean"))
    assert_same_table(*found)
    assert {file.name for file in tmp_path.iterdir()} == {"t.parquet", "model", name, "fans.png"}


@pytest.mark.slow
def test_an_interrupted_command_goes_on_from_its_last_part(many, tmp_path, monkeypatch, capsys):
    path, out = saved(many, "csv", tmp_path), tmp_path / "out.csv"
    command = ["forecast", str(path), *NAIVE, "--memory=1MB", "-o", str(out)]
    assert main(command) == 0
    expected, asked, part = out.read_text(), [], Forecasting.part
    out.unlink()

    def counted(self, fitted, number):
        asked.append(number)
        if asked.count(3) == 1 and number == 3:
            raise KeyboardInterrupt
        return part(self, fitted, number)

    def interrupted():
        with pytest.raises(SystemExit, match="130"):
            main(command)

    monkeypatch.setattr(Forecasting, "part", counted)
    interrupted()
    assert not out.exists()
    with monkeypatch.context() as patch:
        patch.setattr("tcnjax.pipeline.fit.fit_model", None)
        patch.setattr("tcnjax.tables.disk._write", None)
        assert main(command) == 0
    assert asked[:6] == [0, 1, 2, 3, 3, 4] and out.read_text() == expected
    said = capsys.readouterr().err
    assert "Going on after 3 of" in said and "Forecasting the parts: 100%" in said

    asked.clear()
    interrupted()
    many.assign(y=many.y + 1000).to_csv(path, index=False)  # so the parts are of another table
    assert main(command) == 0 and pd.read_csv(out)["mean"].min() > 900


def test_the_order_command_checks_all_items_first(many, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    path = str(saved(many, "parquet", tmp_path))
    items = pd.DataFrame({"unique_id": many.unique_id.unique(), "on_hand": 5, "lead_time": 1})
    items.assign(service_level=0.9).to_csv("items.csv", index=False)
    assert main(["fit", path, *NAIVE, "-o", "model"]) == 0
    command = ["order", "model", "items.csv", "--data", path]
    assert (
        main([*command, "-o", "whole.csv"])
        == main([*command, "--memory=1MB", "-o", "parts.csv"])
        == 0
    )
    assert_same_table(pd.read_csv("parts.csv"), pd.read_csv("whole.csv"))
    items.replace("s9", "new").assign(service_level=0.9).to_csv("items.csv", index=False)
    for flags in ([], ["--memory=1MB"]):
        capsys.readouterr()
        assert main([*command, *flags, "-o", "some.csv"]) == 0
        said = capsys.readouterr().err
        assert "No order for 's9': the items have no row" in said and "No order for 'new'" in said
        expected = pd.read_csv("whole.csv").query("unique_id != 's9'")
        assert_same_table(pd.read_csv("some.csv"), expected)
    assert expected["ds"].nunique() == 1
    items.assign(service_level=90).to_csv("items.csv", index=False)
    monkeypatch.setattr(Forecasting, "part", None)
    assert main([*command, "--memory=1MB", "-o", "parts.csv"]) == 2
    assert "between 0 and 1" in capsys.readouterr().err and not list(tmp_path.glob(".*"))


def fail_in_part(number, patch):
    part = Forecasting.part

    def failing(self, fitted, asked):
        if asked == number:
            raise MemoryError
        return part(self, fitted, asked)

    patch.setattr(Forecasting, "part", failing)


@pytest.mark.parametrize("room", [90_000, 200_000])
def test_a_command_that_goes_on_with_other_memory_loses_no_series(
    many, room, tmp_path, monkeypatch
):
    command = ["forecast", str(saved(many, "parquet", tmp_path)), *NAIVE, "-o"]
    assert main([*command, str(tmp_path / "whole.csv")]) == 0
    command += [str(tmp_path / "parts.csv"), "--memory=1MB"]
    with monkeypatch.context() as patch:
        fail_in_part(1, patch)
        assert main(command) == 1
    monkeypatch.setattr("tcnjax.io.budget._LEAST_ROOM", room)
    assert main(command) == 0
    assert_same_table(pd.read_csv(tmp_path / "parts.csv"), pd.read_csv(tmp_path / "whole.csv"))


def test_a_second_run_cannot_take_the_first_ones_parts(many, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    many.to_parquet("one.parquet")
    many.assign(y=10 * many.y).to_parquet("other.parquet")
    flags, part, statuses = [*NAIVE, "--memory=1MB", "-o", "out.csv"], Forecasting.part, []

    def overtaken(self, fitted, number):
        if number == 1:
            statuses.append(main(["forecast", "other.parquet", *flags]))
        return part(self, fitted, number)

    monkeypatch.setattr(Forecasting, "part", overtaken)
    assert main(["forecast", "one.parquet", *flags]) == 0 and statuses == [2]
    assert "Another run is working" in capsys.readouterr().err
    assert main(["forecast", "one.parquet", *NAIVE, "-o", "whole.csv"]) == 0
    assert_same_table(pd.read_csv("out.csv"), pd.read_csv("whole.csv"))


@pytest.mark.parametrize("seed", range(6))
def test_a_form_that_one_series_shows_holds_in_every_part(seed, tmp_path):
    """Only one series has a day above 12, and only one has a comma that cannot group thousands."""
    rng = np.random.default_rng(seed)
    dated, marked = rng.integers(200, size=2)
    month_first, mark = rng.random() < 0.5, rng.choice([",", "."])
    rows = []
    for series in range(200):
        for day in range(13 if series == dated else 12):
            numbers = (3, day + 1) if month_first else (day + 1, 3)
            value = f"{1 + series % 9}{mark}{'5' if (series, day) == (marked, 0) else '250'}"
            rows.append(f"{series:04};{numbers[0]:02}/{numbers[1]:02}/2024;{value}")
    half = 12 * 100
    (path := tmp_path / "t").mkdir()
    (path / "a.csv").write_text("\n".join(["item;date;sales", *rows[:half]]))
    (path / "b.csv").write_text("\n".join(["Item;Date;Sales", *rows[half:]]))
    model = tj.Forecaster("seasonalnaive", horizon=1, season=1).fit(path)
    whole, parts = model.predict().to_frame(), list(model.predict_parts(path, **SMALL))
    assert len(parts) > 1 and set(whole["ds"].dt.month) == {3}
    np.testing.assert_allclose(whole["q0.5"], 1.25 + np.arange(200) % 9, rtol=1e-4)
    large = tj.Forecaster("seasonalnaive", horizon=1, season=1, **SMALL).fit(path)
    for found in (parts, large.predict_parts()):
        assert_same_table(pd.concat(part.to_frame() for part in found), whole)


def random_spelling(table, rng, folder):
    """As a folder of files, each with a part of the days, in one random way to write them."""
    names = [rng.choice(each) for each in (["sku", "Item ID"], ["date", "Day"], ["units", "Sales"])]
    table = table.set_axis(names, axis=1)
    if rng.random() < 0.5:
        table[names[0]] = table[names[0]].str[1:].str.zfill(4)
    decimal, dates = (
        rng.choice([".", ","]),
        rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%Y%m%d"]),
    )
    sep = rng.choice([";", "\t"] + [","] * (decimal == "."))
    table = (
        table.sort_values(names[1]) if rng.random() < 0.5 else table.sample(frac=1, random_state=0)
    )
    (path := folder / "t").mkdir()
    for number, rows in enumerate(np.array_split(np.arange(len(table)), rng.integers(1, 4))):
        own = table.iloc[rows].rename(columns=[str, str.upper][rng.integers(2)])
        text = own.to_csv(
            index=False,
            sep=sep,
            decimal=decimal,
            date_format=str(dates),
            float_format="%g",
            lineterminator=rng.choice(["\n", "\r\n"]),
        )
        (path / f"{number}.csv").write_text(
            rng.choice(["", "\ufeff", "Export\n\n"]) + text, "utf-8", newline=""
        )
    return path


@pytest.mark.parametrize("seed", seeds(3, 12))
def test_random_spellings_give_the_same_whole_and_in_parts(seed, tmp_path):
    rng = np.random.default_rng(seed)
    table = sales(40)[["unique_id", "ds", "y"]]
    table["y"] = table.y.round().mask(rng.random(len(table)) < 0.002, 1.25)
    if seed % 3 == 0:  # a till's, in which only the last series are slow
        table["y"] = rng.poisson(np.where(table.unique_id < "s7", 30, 0.5))
        table = table[table.y > 0]
    table = pd.concat([table, table[: seed % 2].assign(unique_id=None)])
    path, model = random_spelling(table, rng, tmp_path), tj.Forecaster("seasonalnaive", horizon=7)
    whole = model.fit(path).predict().to_frame()
    parts = list(model.fit(table.dropna()[:140].assign(y=2.5)).predict_parts(path, **SMALL))
    assert len(parts) > 2
    assert_same_table(pd.concat(part.to_frame() for part in parts), model.predict(path).to_frame())
    clean = model.fit(table.dropna()).predict().to_frame()
    np.testing.assert_allclose(np.sort(whole["mean"]), np.sort(clean["mean"]), rtol=1e-5)


def test_a_mistyped_year_in_any_part_is_refused_before_its_zeros_are_made(many):
    table = many.copy()
    table.loc[77, "ds"] = pd.Timestamp("2042-02-01")
    with pytest.raises(tj.InputError, match=r"2042-02-01.*row 77\) is very far"):
        tj.Forecaster("seasonalnaive", horizon=2, absent="zero", **SMALL).fit(table)


def test_a_short_plan_for_a_whole_part_leaves_out_the_same_series(fitted, many):
    ahead = plan(many)
    ahead = ahead[(ahead.unique_id >= "s22") | (ahead.ds != "2024-03-12")]
    parts = [part.to_frame() for part in fitted.predict_parts(many, future=ahead, **SMALL)]
    assert_same_table(pd.concat(parts), fitted.predict(many, future=ahead).to_frame())
    with pytest.raises(tj.InputError, match="'promotion' is missing"):
        list(fitted.predict_parts(many, future=ahead[ahead.ds != "2024-03-12"], **SMALL))


def test_a_joined_forecast_orders_for_one_today(many, monkeypatch):
    monkeypatch.setattr("tcnjax.io.budget._LEAST_ROOM", 200_000)
    table = many[["unique_id", "ds", "y"]]
    model = tj.Forecaster(horizon=5, training=tj.Training(steps=0)).fit(table)
    items = table[["unique_id"]].drop_duplicates().assign(on_hand=5, lead_time=1, service_level=0.9)
    expected = model.predict(start="2024-03-11").orders(items)
    assert_same_table(model.predict(table, **SMALL).orders(items), expected)
