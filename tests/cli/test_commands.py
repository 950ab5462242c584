"""The commands, as a user types them."""

import io
import json
import os
import re
import shlex

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest

import tcnjax as tj
from tcnjax.cli import main
from tcnjax.cli.startup import cache_folder
from tcnjax.profiling import check as device_check
from tests.cases import fit, output_of, plan, python, quantiles, sales, tiny

QUICK = (
    "--horizon 5 -m mlp --set hidden=8 --context 14 --steps 30 --batch-size 16 --future promotion "
    "--static brand"
)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sales().to_csv("sales.csv", index=False)
    plan(sales()).to_csv("plan.csv", index=False)

    def command(line, status=0):
        found, (out, errors) = main(shlex.split(line)), capsys.readouterr()
        assert found == status, errors
        return out if status == 0 else errors

    return command


def test_fit_then_predict_equals_forecast_and_python(command, tmp_path):
    direct = pd.read_csv(
        io.StringIO(command(f"forecast sales.csv {QUICK} --plan plan.csv --plot f.png"))
    )
    command(f"fit sales.csv {QUICK} -o m")
    command("predict m sales.csv --plan plan.csv -o out.parquet --quantiles 0.5")
    for frame in (direct, pd.read_parquet("out.parquet")):
        np.testing.assert_allclose(frame["q0.5"], quantiles(fit(tiny("mlp")))[:, 4], rtol=1e-5)
    assert len(command("predict m --plan plan.csv --total 3").splitlines()) == 1 + 6
    assert (tmp_path / "f.png").stat().st_size > 5000


def test_a_week_of_commands_equals_python(command, tmp_path):
    def table(line):
        return pd.read_csv(io.StringIO(command(line)))

    whole = sales(days=75)
    whole[whole.ds < "2024-03-11"].to_csv("sales.csv", index=False)
    whole[whole.ds >= "2024-03-11"].to_csv("week.csv", index=False)
    plan(whole).to_csv("next.csv", index=False)
    items = whole[["unique_id"]].drop_duplicates().assign(on_hand=9, lead_time=1, service_level=0.9)
    items.to_excel("items.xlsx", index=False)
    items[["unique_id", "lead_time"]].to_csv("lengths.csv", index=False)
    (tmp_path / "due.csv").write_text("unique_id,ds,quantity\n")
    command(f"fit sales.csv {QUICK} -o m")
    command("predict m --plan plan.csv -o sent.csv")
    command("update m week.csv --refit drift")
    command("update m sales.csv --ended nobody", 2)
    model = tj.Forecaster.load("m")
    forecast, orders = model.predict(future="next.csv"), "order m items.xlsx --plan next.csv"
    np.testing.assert_allclose(table(f"{orders} --due due.csv").order, forecast.orders(items).order)
    for flags, frame in (
        ("--per W", forecast.to_frame(freq="W")),
        ("--total 2024-03-17..2024-03-18", forecast.total(1, 2)),
        ("--total lengths.csv", forecast.total(0, 1)),
    ):
        found = table(f"predict m --plan next.csv {flags}")
        np.testing.assert_allclose(found["q0.9"], frame["q0.9"], rtol=1e-6)
    assert "promotion" in table("explain m --plan next.csv --plot parts.png --ids s1")
    assert "MovingAverage" in command(
        f"simulate sales.csv items.xlsx {QUICK} --periods 3 --plot r.svg"
    )
    assert "Forecast" in command("evaluate sent.csv week.csv --report e.html -o scores.csv")
    whole.to_csv("whole.csv", index=False)
    command(f"backtest whole.csv {QUICK} --same-cutoff --report b.html --beside sent.csv")
    assert "<td>Forecast</td>" in (tmp_path / "b.html").read_text()


def test_a_message_is_not_repeated_by_the_root_logger(tmp_path, capsys, caplog):
    fit(tiny("mlp")).save(tmp_path / "model")
    assert main(["export", str(tmp_path / "model"), "-o", str(tmp_path / "exported")]) == 0
    assert capsys.readouterr().err.count("Wrote") == 1
    assert "Wrote" not in caplog.text


def test_the_commands_sum_by_a_level_of_the_hierarchy(command):
    setup = "sales.csv --horizon 5 --steps 0 --hierarchy brand"
    command(f"fit {setup} -o m")
    each, brands, saved, total = (
        pd.read_csv(io.StringIO(command(line)))
        for line in (
            f"forecast {setup}",
            f"forecast {setup} --by brand",
            "predict m --by brand",
            "predict m --by total --total 5",
        )
    )
    pd.testing.assert_frame_equal(brands, saved)
    assert brands["brand"].unique().tolist() == ["a", "b"]
    assert [each["mean"].sum(), *total["mean"]] == pytest.approx([brands["mean"].sum()] * 2)
    assert "ForkTCN  brand       2" in command(f"backtest {setup} --by brand -o scored.csv")
    assert len(pd.read_csv("scored.csv")) == 2 * 5
    assert "not in the hierarchy" in command(f"forecast {setup} --by shop", 2)
    assert "--hierarchy" in command("forecast sales.csv --horizon 5 --by brand", 2)


def test_zero_steps_forecast_zero_shot(command):
    line = "forecast sales.csv --horizon 5 --steps 0 --future promotion --plan plan.csv"
    level = pd.read_csv(io.StringIO(command(line))).groupby("unique_id")["q0.5"].mean()
    week = 1 + 0.3 * np.sin(np.arange(70, 75) * 2 * np.pi / 7)
    np.testing.assert_allclose(level, 10 * np.arange(1, 7) * week.mean(), rtol=0.05)


def test_a_formula_stays_text_in_a_workbook(command):
    table = sales().replace({"unique_id": {"s0": "=A1", "s1": "{=A1}"}})
    pd.concat([table, plan(table)]).to_csv("both.csv", index=False)
    command(f"forecast both.csv {QUICK} -o out.xlsx")
    cells = {cell.value: cell.data_type for cell in openpyxl.load_workbook("out.xlsx").active["A"]}
    assert cells["=A1"] == cells["{=A1}"] == "s"


def test_backtest_and_search_print_their_tables(command, tmp_path):
    assert "SeasonalNaive" in command(
        f"backtest sales.csv {QUICK} --windows 2 --report r.html -o b.csv"
    )
    assert len(pd.read_csv("b.csv")) == 60
    assert "Worst" in (tmp_path / "r.html").read_text()
    assert (
        command(
            f"search sales.csv {QUICK} --space learning_rate=0.001:0.1 --trials 2 -o best"
        ).count("complete")
        == 2
    )
    assert tj.Forecaster.load("best").horizon == 5


def test_inspect_reports_roles_gaps_and_guesses(command):
    sales().drop(index=[3, 4]).rename(columns={"y": "sales"}).to_csv(
        "odd.csv", sep=";", index=False
    )
    text = command("inspect odd.csv --future promotion")
    for part in (
        "1 day",
        "2 absent rows",
        "ignored      'brand'",
        "override: target_col",
        "override: delimiter",
    ):
        assert part in text


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"forecast sales.csv {QUICK}", "'promotion' is missing"),
        (f"forecast sales.csv {QUICK} -o nowhere/out.csv", "does not exist"),
        (f"forecast sales.csv {QUICK} -o sales.csv", "already an input"),
        (f"forecast sales.csv {QUICK} --quantiles 90", "between 0 and 1"),
        (f"fit sales.csv {QUICK} -o .", "not replaced"),
        ("forecast sales.csv", "--horizon"),
        ("forecast sales.csv --horizon 5 --steps -1", "steps"),
        ("forecast sales.csv --horizon 5 -m deepar --steps 0", "random weights"),
        ("forecast absent.csv --horizon 5", "No such file"),
        ("forecast sales.csv --horizon 5 --set depth=3", "no setting 'depth'"),
        ("search sales.csv --horizon 5 --country XX", "Unknown country"),
        ("predict sales.csv", "not a saved model"),
    ],
)
def test_bad_input_exits_2_before_training(command, line, cause, monkeypatch):
    monkeypatch.delattr("tcnjax.training.trainer.Trainer.run")
    errors = command(line, status=2)
    assert cause in errors
    assert len(errors.splitlines()) <= 2


def test_the_demo_scores_real_data(command, tmp_path):
    said, page = command("demo --model nbeats --steps 5"), tmp_path / "tcnjax-demo" / "report.html"
    mase = dict(re.findall(r"^ *(\w+) +[\d.]+ +([\d.]+) +\S+$", said, re.MULTILINE))
    assert list(mase) == ["NBEATS", "SeasonalNaive", "LastYearPlusGrowth", "MovingAverage"]
    assert float(mase["SeasonalNaive"]) == pytest.approx(1.63, abs=0.005)  # as published
    assert all(name in page.read_text("utf-8") for name in mase)
    assert len(pd.read_csv(tmp_path / "tcnjax-demo" / "forecast.csv")) == 366 * 24


def test_help_needs_no_jax_and_importing_changes_no_setting():
    script = """
import sys, tcnjax.cli
tcnjax.cli.main(["forecast", "--help"])
assert "jax" not in sys.modules and "pandas" not in sys.modules
import jax, flax.linen
before = dict(jax.config.values)
tcnjax.Forecaster, tcnjax.search
assert not {"distrax", "orbax.checkpoint", "matplotlib"} & set(sys.modules)
import tcnjax.heads.distributions
assert before.items() <= jax.config.values.items()
"""
    assert "--horizon" in output_of(python("-c", script))


def test_the_cache_is_private_and_bounded(tmp_path, monkeypatch):
    monkeypatch.setenv("TCNJAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("TCNJAX_CACHE_MB", "0.1")
    code = """
import jax, tcnjax.cli.startup
tcnjax.cli.startup.use_cache()
for size in range(1, 40):
    jax.jit(lambda x: jax.numpy.sin(x).sum())(jax.numpy.ones(size))
"""
    output_of(python("-c", code))
    folder = cache_folder()
    assert folder.stat().st_mode & 0o077 == 0
    assert 50_000 < sum(path.stat().st_size for path in folder.glob("*-cache")) <= 0.1 * 2**20
    folder.parent.chmod(0o777)
    assert cache_folder() is None


@pytest.mark.slow
def test_a_damaged_cache_changes_no_forecast(tmp_path):
    fit(tiny("mlp"), options={"future": None}).save(tmp_path / "m")
    environment = {**os.environ, "TCNJAX_CACHE": str(tmp_path / "cache")}
    first = output_of(python("-m", "tcnjax", "predict", tmp_path / "m", env=environment))
    (entry,) = tmp_path.glob("cache/*/jit_run*-cache")
    entry.write_bytes(b"damaged")
    assert output_of(python("-m", "tcnjax", "predict", tmp_path / "m", env=environment)) == first


@pytest.mark.slow
def test_the_device_check_prints_a_table_and_fails_on_a_wrong_form(command, monkeypatch):
    monkeypatch.setattr(device_check, "seconds_per_step", lambda _: 0.25)
    line = "check --models mqcnn --batch-size 4"
    machine, _, names, _, *rows = command(line).splitlines()
    exact, rounded = (dict(zip(names.split(" | "), row.split(" | "), strict=True)) for row in rows)
    assert jax.__version__ in machine
    assert (exact["products"], exact["step ms"], exact["agrees |"]) == ("float32", "250", "yes |")
    assert float(exact["gradient error"]) < 1e-4 < float(rounded["gradient error"])
    right = jax.lax.conv_general_dilated
    monkeypatch.setattr(jax.lax, "conv_general_dilated", lambda x, k, *r: right(x, k[::-1], *r))
    assert "MQCNN" in command(line, 1)


CALL = """
import json, sys, jax, numpy as np
for folder in sys.argv[1:]:
    function = jax.export.deserialize(bytearray(open(folder + "/forecast.jax", "rb").read()))
    example = dict(np.load(folder + "/example.npz"))
    del example["quantiles"]
    many = function.call({name: np.concatenate([x] * 7) for name, x in example.items()})
    print(json.dumps([function.platforms, np.asarray(many)[-6:].tolist()]))
assert "tcnjax" not in sys.modules
"""


@pytest.mark.slow
def test_an_exported_model_gives_the_same_quantiles_without_tcnjax(command, tmp_path):
    models = {
        name: fit(tiny(name), options={"future": None, "calibrate": True})
        for name in ("pretrained", "bitcn")
    }
    for name, model in models.items():
        model.save(name)
        command(f"export {name} -o {name}-exported")
    lines = output_of(
        python("-c", CALL, *(tmp_path / f"{name}-exported" for name in models))
    ).splitlines()
    for (name, model), (platforms, found) in zip(
        models.items(), map(json.loads, lines), strict=True
    ):
        levels = json.loads((tmp_path / f"{name}-exported" / "description.json").read_text())[
            "output"
        ]["levels"]
        expected = model.predict().to_frame(levels).filter(like="q0")
        np.testing.assert_allclose(
            np.reshape(found, expected.shape), expected, rtol=1e-3, atol=1e-3
        )
        assert platforms == ["cpu", "cuda", "tpu"]
